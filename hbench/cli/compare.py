"""`hbench compare`."""

import argparse
import json
import math
import sys
from pathlib import Path

from hbench._secrets import scrub
from hbench.analysis.gates import enforce
from hbench.comparison import compare
from hbench.reports import MlflowLogger
from hbench.reports.publishing import show_comparison
from hbench.store.folder import new_folder


def main(arguments: list[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    out = options.out or new_folder("compare-")
    comparison = compare(
        options.runs,
        max_drop=options.max_drop,
        max_slowdown=options.max_slowdown,
        max_kl=options.max_kl,
        strict=options.strict,
        out=out,
        junit=options.junit,
        mlflow=MlflowLogger(tracking_uri=options.tracking_uri),
    )
    if options.json:
        print(scrub(json.dumps(comparison, indent=2)))
    else:
        show_comparison(comparison)
    if (out / "report.html").exists():
        print(f"Report: {out / 'report.html'}", file=sys.stderr if options.json else sys.stdout)
    enforce(comparison["gates"])
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hbench compare",
        description="Compare each later run with the first: is it still as accurate, and is it faster?",
        epilog="A gate exits 3 when a loss is shown and is over its limit, or when it could not be checked.",
    )
    parser.add_argument(
        "runs", nargs="+", metavar="RUN", help="a folder, a name, last, last~1, or an id or its start"
    )
    parser.add_argument(
        "--max-drop", type=_limit, metavar="POINTS", help="gate on accuracy; on perplexity, in percent"
    )
    parser.add_argument(
        "--max-slowdown", type=_limit, metavar="PERCENT", help="gate on latency and throughput"
    )
    parser.add_argument("--max-kl", type=_limit, metavar="NATS", help="gate on divergence")
    parser.add_argument(
        "--strict", action="store_true", help="pass only when a loss over the limit is ruled out"
    )
    parser.add_argument("--junit", type=Path, metavar="FILE", help="write the gates as JUnit XML")
    parser.add_argument("--json", action="store_true", help="print the comparison as JSON")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="for the report; default: under outputs/")
    parser.add_argument("--tracking-uri", metavar="URI", help="the MLflow store that holds the run ids")
    return parser


def _limit(text: str) -> float:
    try:
        limit = float(text.removesuffix("%"))
    except ValueError:
        limit = math.nan
    if not 0 <= limit < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is no limit. Give a number of 0 or more, such as 1.5.")
    return limit
