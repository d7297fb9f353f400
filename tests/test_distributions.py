"""hbench's own distribution functions, against SciPy's."""

import pytest
from scipy import stats

from hbench.analysis.distributions import normal_tail, sign_test, t_quantile, t_tail


@pytest.mark.parametrize("freedom", [1, 2, 3, 9, 47, 1_000, 140_000])
def test_students_t(freedom):
    for t in (-4, -0.3, 0, 0.01, 1, 1.96, 7, 30, 1e12):
        assert t_tail(t, freedom) == pytest.approx(stats.t.sf(t, freedom), rel=1e-7, abs=1e-300)
    for tail in (0.4, 0.025, 1e-3, 1e-8):
        assert t_quantile(tail, freedom) == pytest.approx(stats.t.isf(tail, freedom), rel=1e-7)


@pytest.mark.parametrize("counts", [(0, 1), (0, 3), (5, 5), (4, 5), (152, 209), (0, 900), (7_000, 6_900)])
def test_the_sign_test(counts):
    assert sign_test(*counts) == pytest.approx(stats.binomtest(counts[0], sum(counts)).pvalue, rel=1e-7)


def test_the_normal_tail():
    for z in (-2, 0, 1.96, 20):
        assert normal_tail(z) == pytest.approx(stats.norm.sf(z), rel=1e-9)
