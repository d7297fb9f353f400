"""Writes the gates as JUnit XML, which CI systems show as test results."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hbench.errors import InputError, RunError
from hbench.reports.blocks import Row
from hbench.store.jsonl import write_text

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def begin_junit(path: str | Path) -> None:
    """Write an error, which stands unless the gates are reached. An earlier pass must not stay there."""
    path = Path(path).expanduser()
    try:
        if os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a folder that is closed)
            if not path.is_file():
                raise InputError(f"{path} is no file to write JUnit XML in. Name one, such as gates.xml.")
            with path.open("rb") as file:
                if (start := file.read(1000)) and b"<testsuite" not in start:
                    raise InputError(f"{path} is no JUnit file, and would be replaced. Name another.")
        write_junit(path, [], "hbench stopped before it reached the gates. See its log.")
    except (OSError, RunError) as error:
        raise InputError(f"Cannot write the JUnit file {path}. Name another. ({error})") from None


def write_junit(path: str | Path, gates: Sequence[Row], error: str | None = None) -> None:
    """A test case for each dataset or step of each gate. One that could not be checked is an error."""
    cases = [
        (
            f"{gate['gate']} {gate['limit']:g}",
            " ".join(filter(None, [gate.get("job"), check["where"]])),
            check,
        )
        for gate in gates
        for check in gate["checks"]
    ]
    if error:
        cases.append(("run", "", {"passed": None, "reason": error}))
    _write(path, cases)


def write_recommendation(path: str | Path, verdict: Row) -> None:
    """One test case, since a job that loses is a finding and no fault."""
    reason = "\n".join(dict.fromkeys([verdict["text"], *verdict["reasons"]]))
    check = {"passed": bool(verdict["job"] or verdict["tied"]), "reason": reason}
    _write(path, [("recommendation", "", check)])


def _write(path: str | Path, cases: Sequence[tuple[str, str, Row]]) -> None:
    results = [check["passed"] for _, _, check in cases]
    counts = {"tests": len(results), "failures": results.count(False), "errors": results.count(None)}
    totals = {"name": "hbench"} | {name: str(count) for name, count in counts.items()}
    root = Element("testsuites", totals)
    suite = SubElement(root, "testsuite", totals)
    for gate_name, where, check in cases:
        name = f"{gate_name}: {where}" if where else gate_name
        case = SubElement(suite, "testcase", classname="hbench.gates", name=name)
        if not check["passed"]:
            kind = "error" if check["passed"] is None else "failure"
            SubElement(case, kind, message=check["reason"]).text = check["reason"]
        elif check["reason"]:
            SubElement(case, "system-out").text = check["reason"]
    indent(root)
    text = _NOT_XML.sub("\ufffd", tostring(root, encoding="unicode"))
    write_text(Path(path).expanduser(), f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
