"""One small dataset, in each form that people save it in."""

import csv
import gzip
import io
import json

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

HEADER = ["question", "A", "B", "C", "answer"]
ROWS = [
    ["Bond's number, in full?", "007", "7.0", "None", "A"],
    ['Which says "no"; or not?\nChoose.', "NA", "null", "", "B"],
    ["=1+1", "TRUE", "1e3", "2", "C"],
]
EXPECTED = [
    ("0", "Bond's number, in full?", ("007", "7.0", "None"), "A"),
    ("1", 'Which says "no"; or not?\nChoose.', ("NA", "null"), "B"),
    ("2", "=1+1", ("TRUE", "1e3", "2"), "C"),
]
RECORDS = [{name: cell for name, cell in zip(HEADER, row, strict=True) if cell} for row in ROWS]


def as_csv(lines=(HEADER, *ROWS), **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(lines)
    return text.getvalue()


def as_jsonl(records=RECORDS, **options):
    return "".join(json.dumps(record, **options) + "\n" for record in records)


def as_xlsx(formats=None, merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
        for cell in (cell for row in sheet.rows for cell in row):
            cell.data_type = "s" if cell.value == "=1+1" else cell.data_type
            cell.number_format = (formats or {}).get(cell.coordinate, cell.number_format)
        for area in merged:
            sheet.merge_cells(area)
    book.save(data := io.BytesIO())
    return data.getvalue()


def as_parquet(table):
    pq.write_table(table, data := io.BytesIO())
    return data.getvalue()


SAME = {
    "plain.csv": as_csv(),
    "bom.csv": as_csv().encode("utf-8-sig"),
    "utf16.csv": as_csv().encode("utf-16"),
    "utf16-unmarked.csv": as_csv().encode("utf-16-le"),
    "utf16-big-endian.csv": as_csv().encode("utf-16-be"),
    "utf32.csv": as_csv().encode("utf-32"),
    "unicode-text.txt": as_csv(delimiter="\t").replace("\n", "\r\n").encode("utf-16"),
    "crlf.csv": as_csv().replace("\n", "\r\n"),
    "cr.csv": as_csv().replace("\n", "\r"),
    "no-last-line-end.csv": as_csv().rstrip(),
    "semicolons.csv": as_csv(delimiter=";"),
    "tabs.csv": as_csv(delimiter="\t"),
    "tabs.tsv": as_csv(delimiter="\t"),
    "bars.csv": as_csv(delimiter="|"),
    "declared.csv": "sep=;\n" + as_csv(delimiter=";"),
    "quoted.csv": as_csv(quoting=csv.QUOTE_ALL),
    "spaced.csv": as_csv(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "padded.csv": as_csv([[f" {cell} " for cell in line] for line in (HEADER, *ROWS)]),
    "blank-rows.csv": as_csv([[], HEADER, [], ROWS[0], ["  "], [""] * 5, *ROWS[1:], [""] * 9]),
    "empty-last-column.csv": as_csv([[*line, ""] for line in (HEADER, *ROWS)]),
    "final-separators.csv": as_csv([HEADER, *([*line, ""] for line in ROWS)]),
    "reversed.csv": as_csv([line[::-1] for line in (HEADER, *ROWS)]),
    "cases.CSV": as_csv(
        [["QUESTION ", "a", " b", "Ｃ", "Answer"], *([*r[:4], f" {r[4].lower()}"] for r in ROWS)]
    ),
    "space-after.csv ": as_csv(),
    "packed.csv.gz": gzip.compress(as_csv().encode()),
    "really-json.csv": as_jsonl(),
    "plain.jsonl": as_jsonl(),
    "joined.JSONL": "".join("\ufeff" + as_jsonl([each]) + " \r\n" for each in RECORDS),
    "cr.jsonl": as_jsonl().replace("\n", "\r"),
    "utf16.jsonl": as_jsonl().encode("utf-16"),
    "keys.jsonl": as_jsonl([{f"{key.swapcase()} ": cell for key, cell in each.items()} for each in RECORDS]),
    "from-a-frame.jsonl": as_jsonl([{"C": float("nan"), "D": None} | each for each in RECORDS]),
    "array.json": json.dumps(RECORDS, indent=2),
    "array.jsonl": json.dumps(RECORDS),
    "pretty.jsonl": as_jsonl(indent=2),
    "lines.json": as_jsonl(),
    "book.xlsx": as_xlsx(quiz=[HEADER, *ROWS]),
    "offset.XLSX": as_xlsx(empty=[], quiz=[[], *([None, *line] for line in (HEADER, *ROWS))]),
    "table.parquet": as_parquet(pa.Table.from_pylist(RECORDS)),
}
