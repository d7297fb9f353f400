"""Past a limit a file is refused, in a process with far less memory than reading it would take."""

import gzip
import resource
import subprocess
import sys

import pytest

from hbench.datasets import Custom
from hbench.errors import InputError
from hbench.files import limits, read_json
from tests.data.forms import SAME
from tests.support import ROOT

CAP_BYTES = 400 << 20
READ = """
import sys
from hbench.datasets import Custom
from hbench.errors import InputError
try:
    Custom(path=sys.argv[1]).load()
except InputError as error:
    print(error)
print(sorted({"openpyxl", "pyarrow", "numpy", "charset_normalizer", "tokenizers"} & set(sys.modules)))
"""


def read_capped(path):
    return subprocess.run(
        [sys.executable, "-c", READ, path],
        cwd=ROOT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def sparse(path, start, size_bytes):
    with path.open("wb") as file:
        file.write(start)
        file.truncate(size_bytes)
    return path


def test_a_plain_file_is_read_without_a_heavy_import(tmp_path):
    (tmp_path / "a.csv").write_text("question,answer\ncafé,1\n", "utf-8")

    assert read_capped(tmp_path / "a.csv") == "[]\n"


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv"])
def test_an_endless_line(tmp_path, name):
    path = sparse(tmp_path / name, b'{"question": "q"}\n{"question": "', 1 << 30)

    assert "line 2: over the limit of 64 MiB a line" in read_capped(path)


def test_a_huge_file(tmp_path):
    assert "over the limit of 2 GiB a file" in read_capped(sparse(tmp_path / "a.csv", b"question\n", 3 << 30))


@pytest.mark.parametrize(
    ("filling", "message"), [(b"a", "64 MiB a line"), (b"\n", "does not fit in the memory")]
)
def test_a_small_file_that_unpacks_to_a_gigabyte(tmp_path, filling, message):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(filling * (1 << 20)) * 1024)

    assert message in read_capped(tmp_path / "a.csv.gz")


def test_a_million_levels_of_nesting(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"question": "q", "x": ' + "[" * 10**6 + "]" * 10**6 + "}")

    assert "line 1, column 1: nested more than 100 levels" in read_capped(tmp_path / "a.jsonl")


def test_nesting_is_allowed_up_to_the_limit(tmp_path):
    path = tmp_path / "a.json"
    path.write_text("[" * limits.NESTING + '"[[[["' + "]" * limits.NESTING)
    assert read_json(path)

    path.write_text(f"[{path.read_text()}]")
    with pytest.raises(InputError, match="nested more than 100"):
        read_json(path)


def test_a_long_cell_is_no_fault(tmp_path):
    (tmp_path / "a.csv").write_text(f"question,answer\n{'word ' * 400_000}end,1\n")

    assert len(Custom(path=str(tmp_path / "a.csv")).samples[0].fields["question"]) == 2_000_003


def test_a_json_array_on_one_line_is_limited_by_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 100)
    path = tmp_path / "a.json"
    path.write_text("[" + ",".join(['{"question": "q"}'] * 50) + "]")
    assert len(Custom(path=str(path)).samples) == 50

    path.write_text(f'[{{"question": "{"q" * 100}"}}]')
    with pytest.raises(InputError, match="a record"):
        Custom(path=str(path)).load()


def test_a_workbook_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    (tmp_path / "a.xlsx").write_bytes(SAME["book.xlsx"])
    monkeypatch.setattr(limits, "FILE_BYTES", len(SAME["book.xlsx"]))

    with pytest.raises(InputError, match="unpacks to more than the limit"):
        Custom(path=str(tmp_path / "a.xlsx")).load()
