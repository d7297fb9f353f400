import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbench.runners import NaivePartitioner, SizePartitioner, WorkersPartitioner
from hbench.runners.local import assign_devices


@settings(derandomize=True, max_examples=60, deadline=None)
@given(count=st.integers(1, 20_000), workers=st.integers(1, 100), size=st.integers(1, 500))
def test_every_item_is_in_exactly_one_piece(count, workers, size):
    items = list(range(count))
    for partitioner in (
        NaivePartitioner(),
        SizePartitioner(size=size),
        WorkersPartitioner(tasks_per_worker=2),
    ):
        pieces = partitioner.split(items, workers)
        assert all(pieces)
        assert sorted(item for piece in pieces for item in piece) == items


def test_pieces_by_size_are_even_and_within_the_size():
    assert [len(piece) for piece in SizePartitioner(size=100).split(range(201), 8)] == [67, 67, 67]


@pytest.mark.parametrize(("count", "workers"), [(7, 2), (48, 5), (14_042, 2), (14_042, 100), (10**6, 3)])
def test_workers_get_even_shares_from_all_over_the_dataset(count, workers):
    pieces = WorkersPartitioner().split(range(count), workers)

    sizes = [len(piece) for piece in pieces]
    assert len(pieces) == workers
    assert max(sizes) - min(sizes) <= max(1, 0.02 * count / workers)
    assert all(piece[0] < count / 2 < piece[-1] for piece in pieces)


@pytest.mark.parametrize(
    ("visible", "gpus", "workers", "hands"),
    [
        ("4,5,6,7", None, 2, ["4,5", "6,7"]),
        ("0,1,2", None, 2, ["0", "1"]),
        ("0,1", None, 5, ["0", "1", "0", "1", "0"]),
        ("0,1", ["3"], 2, ["3", "3"]),
        ("", None, 2, ["", ""]),
    ],
)
def test_gpus_are_dealt_out(monkeypatch, visible, gpus, workers, hands):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)

    assert [each["CUDA_VISIBLE_DEVICES"] for each in assign_devices(workers, gpus)] == hands


def test_gpus_are_found_with_nvidia_smi(monkeypatch, tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 0; echo 1\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    assert [each["CUDA_VISIBLE_DEVICES"] for each in assign_devices(2, None)] == ["0", "1"]
