"""A file gives the same samples however it was saved, or a refusal that says where the fault is."""

import datetime
import gzip
import io
import json
import zipfile

import pyarrow as pa
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from hbench.datasets import Custom
from hbench.errors import InputError
from hbench.files import read_rows
from tests.data.forms import EXPECTED, HEADER, RECORDS, ROWS, SAME, as_csv, as_jsonl, as_parquet, as_xlsx


@pytest.fixture
def load(tmp_path):
    def load(name, content, **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        dataset = Custom(path=str(tmp_path / name), **settings)
        assert dataset.samples
        return dataset

    return load


def seen(dataset):
    return [(each.id, each.fields["question"], each.options, each.gold) for each in dataset.samples]


def notes(dataset):
    return " ".join(dataset.notes(load_run=False))


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_clean_samples(load, name):
    dataset = load(name, SAME[name])

    assert seen(dataset) == EXPECTED
    assert dataset.samples == load("clean.jsonl", as_jsonl()).samples
    assert notes(dataset) == ""


NOTED = {
    "title.csv": ("Quiz; spring, 2024\n\n" + as_csv(), "above its header, starting 'Quiz; spring'"),
    "title-is-a-column.csv": ("Question\n" + as_csv(delimiter=";"), "above its header"),
    "quoted-title.csv": ('"Quiz" no. 2\n' + as_csv(), "above its header"),
    "index.csv": (as_csv([["", *HEADER], *([7, *row] for row in ROWS)]), "column 1 has no name"),
    "wrapped.json": (json.dumps({"version": 2, "data": RECORDS}), "from under 'data'"),
    "title.xlsx": (as_xlsx(quiz=[["Quiz"], [], HEADER, *ROWS]), "starting 'Quiz'"),
    "notes.xlsx": (as_xlsx(about=[["Read me"]], quiz=[HEADER, *ROWS]), "'quiz' was read, and about left out"),
}


@pytest.mark.parametrize("name", NOTED)
def test_what_is_left_out_is_noted(load, name):
    content, note = NOTED[name]
    dataset = load(name, content)

    assert seen(dataset) == EXPECTED
    assert note in notes(dataset)


CHINESE = [
    "北京",
    "中国的首都是哪座城市？",
    "1+1等于几",
    "下列哪项是DNA的组成部分：腺嘌呤、胸腺嘧啶",
    "联通",
    "碧池妨廊" * 5,
    "a，b",
]
TRADITIONAL = "臺灣最高的山是哪一座？請從下列選項中選擇正確的答案，並說明這個問題與歷史、經濟發展的關係。"
WESTERN = [
    "Où est le café ?",
    "Größe in m²",
    "It’s “fine” – €5",
    "¿Qué año?",
    "informação",
    "25°C",
    "déjà-vu à Noël",
]


@pytest.mark.parametrize(
    ("text", "encoding", "name"),
    [(text, "gbk", "GBK") for text in [*CHINESE, TRADITIONAL]]
    + [(t, "cp1252", "Windows-1252") for t in WESTERN],
)
def test_gbk_and_windows_1252_are_recognised(load, text, encoding, name):
    dataset = load("set.csv", f"question,answer\n{text},1\n".encode(encoding))

    assert dataset.samples[0].fields["question"] == text
    assert f"read as {name}" in notes(dataset)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Какая столица России?", "cp1251"),
        ("Кто", "cp1251"),
        ("火", "gbk"),  # or »ð
        ("日本の首都はどこですか", "cp932"),
        ("日本の首都はどこですか", "euc_jp"),
        ("한국의 수도는 어디입니까", "cp949"),
        (TRADITIONAL, "big5"),
        ("Ποια είναι η πρωτεύουσα;", "cp1253"),
        ("Gdzie płynie Wisła i Łyna?", "cp1250"),
    ],
)
def test_another_code_page_is_refused_until_it_is_named(load, text, encoding):
    content = f"question,answer\nfirst,1\n{text},2\n".encode(encoding)

    with pytest.raises(InputError, match=r"set.csv, line 3, column \d+: .*dataset.encoding=NAME"):
        load("set.csv", content)
    assert load("set.csv", content, encoding=encoding).samples[1].fields["question"] == text


def zipped():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("set.csv", as_csv())
    return data.getvalue()


QA = "question,answer\n"
ONE = '{"question": "q", "answer": "a"}\n'
REFUSED = [
    ("a.csv", QA + '"two\nlines",1\nshort\n', "a.csv, line 4, column 'answer': 1 cells under 2"),
    ("a.csv", QA + "ok,1\nHello, world,2\n", "a.csv, line 3, column 3: 3 cells under 2 columns, so '2'"),
    ("a.csv", "question,answer,subset\nok,1,\nHello, world,2,\n", "line 3, column 4: 4 cells under 3"),
    ("a.csv", "question,answer,\nHello, world,2\n", "line 2, column 3"),
    ("a.csv", QA + 'ok,1\n"open,2\nnext,3\n', "a.csv, line 3: a quoted cell does not end"),
    ("a.csv", QA + "ok,1\n" + QA + "ok,2\n", "line 3: this repeats the header"),
    ("a.csv", "question,answer,answer\nq,1,2\n", "line 1, column 'answer': two columns"),
    ("a.csv", "question,Answer,ANSWER\nq,1,2\n", "'Answer' and 'ANSWER' are the same column"),
    ("a.csv", "Quiz\nquestoin;answer\nq;1\n", "it has questoin, answer. .*columns.question=questoin"),
    ("a.csv", "Question,answer\nq,1\n,2\n", "line 3, column 'Question': is empty"),
    ("a.csv", QA, "has no rows"),
    ("a.csv", "", "has no rows"),
    ("a.csv", QA + "ok,1\nq\0,2\n", "line 3: a NUL"),
    (
        "a.csv",
        (QA + "café crème,1\n").encode() + b"No\xebl,2\n",
        "line 3, column 3: .*other text in the file",
    ),
    ("a.csv", QA.encode("utf-16") + b"\x00", "not utf-16"),
    ("a.csv", "version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ("a.csv.gz", gzip.compress(as_csv().encode())[:-12], "damaged gzip"),
    ("a.jsonl", ONE + '{"question": "q", "answer": "a"\n' + ONE, "line 2, column 32: .*stops short"),
    ("a.jsonl", ONE + "{'question': 1}\n", "line 2, column 2: not valid JSON"),
    ("a.jsonl", ONE + '{"question": "cut', "line 2, column 14: not valid JSON"),
    ("a.jsonl", ONE + '"text"\n', "line 2: 'text' is not a JSON object"),
    ("a.jsonl", ONE + '{"question": "q", "answer": 1, "answer": 2}', "line 2.*'answer' is there twice"),
    ("a.jsonl", ONE + '{"answer": 1}', "line 2, column 'question': missing"),
    ("a.jsonl", ONE + '{"question": null}', "line 2, column 'question': has no value"),
    ("a.jsonl", ONE + '{"question": ["a"]}', "line 2, column 'question': .* is not text"),
    ("a.jsonl", ONE + '{"question": %s}' % ("9" * 5000), "line 2.*too many digits"),
    ("a.json", f"[\n{ONE},\n{ONE}", "line 5.*closing ] is missing"),
    ("a.json", json.dumps([{"question": "q"}, {"answer": 1}]), "record 2, column 'question'"),
    ("a.json", "[]", "has no rows"),
    ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(100), "old or password-protected"),
    ("a.zip", zipped(), "Unpack it"),
    ("a.xlsx", as_csv(), "not really a .xlsx"),
    ("a.xlsx", SAME["book.xlsx"][:900], "not a readable .xlsx"),
    ("a.xlsx", as_xlsx(x=[HEADER, *ROWS], y=[HEADER, *ROWS]), "sheets x, y. Choose one: dataset.sheet"),
    ("a.xlsx", as_xlsx(x=[["query", "answer"], ["q", 1]]), "no column 'question'; it has query, answer"),
    ("a.xlsx", as_xlsx(x=[HEADER[::4], ["q", "#N/A"]]), "sheet 'x', row 2, column 'answer': .*error #N/A"),
    ("a.xlsx", as_xlsx(x=[HEADER[::4], ["q", "=2*3"]]), "row 2, column 'answer': a formula with no saved"),
    ("a.xlsx", as_xlsx(x=[HEADER[::4], ["q", 1, "stray"]]), "row 2, column 3"),
    (
        "a.xlsx",
        as_xlsx({"B2": "d-mmm"}, x=[HEADER[::4], ["Half?", datetime.date(2024, 1, 2)]]),
        "row 2, column 'answer': stored as the date",
    ),
    *(
        ("a.xlsx", as_xlsx({"B2": shape}, x=[HEADER[::4], ["q", 2139]]), f"'answer': .*format {start}")
        for shape, start in [("00000-0000", "00000-"), ('#,##0,"k"', "#"), ('[>9]"many";0', ".>9")]
    ),
    (
        "a.xlsx",
        as_xlsx(merged=["A2:A3"], x=[HEADER[::4], ["q", 1], [None, 2]]),
        "row 3, column 'question': is merged",
    ),
    ("a.tsv", 'question\tanswer\n"To be\tx\nb\ty\nA 5"\tz\n', "line 2: a quoted cell runs over 3 lines"),
    ("a.parquet", SAME["table.parquet"][:-20], "not a readable Parquet"),
    ("a.parquet", as_parquet(pa.table({"question": ["q", None]})), "row 2, column 'question'"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[each[2] for each in REFUSED])
def test_a_fault_is_refused_with_its_place(load, name, content, message):
    with pytest.raises(InputError, match=message):
        load(name, content)


def test_json_numbers_keep_their_digits(load):
    written = ["42", "1.50", "7.0", "-0.10", "1e3", "12345678901234567890", "0", "true"]
    dataset = load("a.jsonl", "".join(f'{{"question": "q", "answer": {each}}}\n' for each in written))

    assert [sample.gold for sample in dataset.samples] == written


def test_workbook_cells_are_read_as_they_show_but_never_rounded(load):
    cells = [
        (7, "000", "007"),
        (7, "0.0", "7.0"),
        (7.0, "General", "7"),
        (0.1 + 0.2, "General", "0.3"),
        (3.14159, "0.00", "3.14159"),
        (-0.5, "0%", "-50%"),
        (0, "General", "0"),
        (5, '0 "kg"', "5 kg"),
        (5, 'General" m/s"', "5 m/s"),
        (5, '0"%"', "5%"),
        (5, r"0\%", "5%"),
        (-5, '"$"#,##0.00_);[Red]("$"#,##0.00)', "-$5.00"),
        (1234.5, r"#,##0.00\ [$€-407]", "1234.50 €"),
        (1234, '_(* #,##0_);_(* (#,##0);_(* "-"_);_(@_)', "1234"),
        (1200, "0.00E+00", "1200"),
        (0.5, "#.##", "0.5"),
        (7, "@", "7"),
        (1 / 3, "# ?/?", "1/3"),
        (-2.5, r"#\ ??/??", "-2 1/2"),
        (2.5, "?/8", "20/8"),
        (0.3, "?/8", "0.3"),
        (1e-7, "General", "0.0000001"),
        (True, "General", "TRUE"),
        (datetime.date(2024, 3, 5), "yyyy-mm-dd", "2024-03-05"),
        (datetime.time(9, 30), "h:mm", "9:30"),
        ("a_x000D_\nb", "@", "a\nb"),
    ]
    formats = {f"B{row}": shape for row, (_, shape, _) in enumerate(cells, 2)}
    lines = [["question", "answer", "checked"], *(["q", value, "#REF!"] for value, _, _ in cells)]

    dataset = load("a.xlsx", as_xlsx(formats, quiz=lines))

    assert [sample.gold for sample in dataset.samples] == [text for _, _, text in cells]


def test_raised_and_lowered_text_stays_so(load):
    def styled(before, script, text):
        return CellRichText(before, TextBlock(InlineFont(vertAlign=script), text))

    cells = {
        "10⁻³": styled("10", "superscript", "-3"),
        "CO₂": styled("CO", "subscript", "2"),
        "2^n": styled("2", "superscript", "n"),
        "a_(n+1)": styled("a", "subscript", "n+1"),
        "1st": styled("1", "superscript", "st"),
        "10": styled("1", None, "0"),
    }

    dataset = load("a.xlsx", as_xlsx(x=[["question"], *([cell] for cell in cells.values())]))

    assert [sample.fields["question"] for sample in dataset.samples] == list(cells)


def test_a_merged_cell_belongs_to_each_of_its_rows(load):
    header = ["subset", "text", "question", "answer"]
    lines = [["Quiz"], header, ["geo", "Peru", "a", 1], [None, None, "b", 2], [], ["sums", "6", "c", 3]]
    content = as_xlsx(merged=["A1:D1", "A3:A5", "B3:B4"], x=lines)

    dataset = load("a.xlsx", content)

    cells = [(each.subset, each.fields["text"]) for each in dataset.samples]
    assert cells == [("geo", "Peru"), ("geo", "Peru"), ("sums", "6")]
    assert "merged cells" in notes(dataset)


def test_a_doubtful_cell_is_refused_once_a_prompt_uses_it(load):
    content = as_xlsx(x=[["question", "text"], ["q", "#REF!"]])

    with pytest.raises(InputError, match="row 2, column 'text': the spreadsheet error"):
        load("a.xlsx", content, prompt="{text} {question}")


@pytest.mark.parametrize(
    ("answer", "note"),
    [("0,125", "decimal point"), ("1.234,5", "decimal point"), ("['a', 'b']", "a list"), ("1,250", "")],
)
def test_an_answer_that_may_be_meant_otherwise_is_kept_and_noted(load, answer, note):
    dataset = load("a.csv", f"question;answer\nq;{answer}\n")

    assert dataset.samples[0].gold == answer
    assert note in notes(dataset) and bool(notes(dataset)) == bool(note)


def test_parquet_lists_and_dates_read_as_they_were_written(load):
    days = [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 1, 3)]
    options = pa.array([None, [0.1, 0.2]], pa.list_(pa.float32()))
    table = pa.table({"question": days, "at": [days[0], days[1].replace(hour=9)], "options": options})

    first, second = load("a.parquet", as_parquet(table.append_column("answer", [["Lima", "A"]]))).samples

    assert (first.fields["question"], first.fields["at"]) == ("2024-01-02", "2024-01-02 00:00:00")
    assert (first.options, second.options) == ((), ("0.1", "0.2"))


def test_a_sheet_can_be_chosen(load):
    content = as_xlsx(old=[HEADER, ROWS[0]], new=[HEADER, *ROWS])

    assert seen(load("a.xlsx", content, sheet="new")) == EXPECTED
    with pytest.raises(InputError, match="Did you mean new"):
        load("a.xlsx", content, sheet="neww")


def test_parquet_numbers_are_not_widened(load):
    table = pa.table(
        {
            "question": [b"a", b"b"],
            "answer": pa.array([0.1, 7], pa.float32()),
            "max_tokens": [64.0, float("nan")],
        }
    )
    samples = load("a.parquet", as_parquet(table)).samples

    assert [(s.fields["question"], s.gold, s.max_out_len) for s in samples] == [
        ("a", "0.1", 64),
        ("b", "7.0", None),
    ]


def test_unquoted_tabs_keep_their_quotation_marks(load):
    dataset = load("a.tsv", 'question\tanswer\n"To be" is from?\tHamlet\n')

    assert dataset.samples[0].fields["question"] == '"To be" is from?'
    assert "kept as text" in notes(dataset)


def test_half_a_character_is_replaced_and_noted(load):
    dataset = load("a.jsonl", '{"question": "\\ud83d\\ude00"}\n{"question": "cut \\ud83d"}\n')

    assert [sample.fields["question"] for sample in dataset.samples] == ["😀", "cut \ufffd"]
    assert "on line 2" in notes(dataset)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "mine.csv").touch()

    with pytest.raises(InputError, match=r"No such file.*Did you mean .*mine.csv"):
        Custom(path=str(tmp_path / "mien.csv")).load()


def test_published_files_are_read_untouched(tmp_path):
    (tmp_path / "a.csv").write_bytes(b' padded ,"a\r\nb"\nx,y\n')

    rows = read_rows(tmp_path / "a.csv", header=["Q", "A"])

    assert [(row.line, row.values) for row in rows] == [
        (1, {"Q": " padded ", "A": "a\r\nb"}),
        (3, {"Q": "x", "A": "y"}),
    ]
