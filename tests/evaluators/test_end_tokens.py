import pytest

from hbench.evaluators.extract.code import extract_code


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        ("    return 1<|endoftext|>Next page", "    return 1"),
        ("```python\ndef f():\n    return 1</s>", "def f():\n    return 1"),
        ('    return "</s>"<|im_end|>', '    return "</s>"'),
    ],
)
def test_code_ends_at_an_end_token_that_was_left_in(reply, code):
    assert extract_code(reply, "def f():\n", ["f"]).code == code
