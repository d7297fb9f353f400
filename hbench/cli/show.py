"""`hbench show`: a run's summary or samples, or the samples that flipped between two runs."""

import argparse
import json
import re
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, get_args

from hbench._secrets import scrub
from hbench._text import clipped, one_line, plain_text, suggest
from hbench.analysis.pairing import RunEntry
from hbench.analysis.samples import UNSCORED, flip_rows, sample_rows
from hbench.cli.runs import count, print_json, run_row, runs_table
from hbench.comparison.catalogue import PastRun, open_past_run
from hbench.comparison.lookup import describe_run, locate_run, no_such_run
from hbench.comparison.runs import match_entries
from hbench.errors import InputError
from hbench.records import Outcome
from hbench.reports import MlflowLogger
from hbench.reports.blocks import Block, Line, Row, show
from hbench.reports.comparison_layout import gate_lines
from hbench.reports.run_layout import figure_blocks, in_load_order, note_lines, verdict_lines, warning_lines
from hbench.store import RunFolder
from hbench.store.folder import further_entries

_USUAL_COUNT = 20
_SHOWN_CHARACTERS = 1_200
_LABEL_WIDTH = 11
_CHANGES = ("fixed", "broken")
_CHOOSING = ("outcome", "id", "grep", "model", "dataset", "evaluator", "samples", "full", "limit")
_SEARCHED = ("prompt", "reasoning", "reply", "tool_calls", "answer", "gold", "note", "error", "transcript")


def main(arguments: list[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    if len(options.runs) > 2:
        raise InputError("hbench show takes one run, or two. For more, use hbench compare.")
    options.outcome = [word for text in options.outcome for word in text.split(",")]
    known = [*get_args(Outcome), UNSCORED, *(_CHANGES if options.runs[1:] else ())]
    for word in set(options.outcome) - set(known):
        remedy = "It needs two runs." if word in _CHANGES else suggest(word, known)
        raise InputError(f"--outcome {word} is not known. {remedy}")
    chooses = any(getattr(options, name) not in (None, [], False) for name in _CHOOSING) or options.limit == 0
    with ExitStack() as stack:
        mlflow = MlflowLogger(tracking_uri=options.tracking_uri)
        runs = [_opened(word, stack.enter_context(locate_run(word, mlflow))) for word in options.runs]
        if len(runs) == 2:
            _show_flips(runs, options)
        elif chooses:
            _show_samples(runs[0], options)
        else:
            _show_summary(runs[0], options)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hbench show",
        description="Print a run's summary, or the samples that you choose. With two runs, print the flips.",
    )
    add = parser.add_argument
    add("runs", nargs="+", metavar="RUN", help="a folder, a name, last, last~1, or an id or its start")
    outcomes = ", ".join([*get_args(Outcome), UNSCORED])
    add("--outcome", action="append", default=[], help=f"{outcomes}; with two runs also fixed or broken")
    add("--id", action="append", default=[], help="a sample's id, or several with commas; shown whole")
    add("--grep", metavar="TEXT", help="samples that hold this text or regular expression, in any case")
    add("--model", metavar="NAME", help="only this model's samples")
    add("--dataset", metavar="NAME", help="only this dataset's samples")
    add("--evaluator", metavar="NAME", help="go by this further evaluator's scores")
    add("--samples", action="store_true", help="every sample")
    add("--full", action="store_true", help="do not shorten long texts")
    add("--limit", "-n", type=count, help=f"default: {_USUAL_COUNT}, or all with --json; 0 is all")
    add("--json", action="store_true", help="print JSON")
    add("--tracking-uri", metavar="URI", help="the MLflow store that holds the run ids")
    return parser


def _opened(word: str, found: Path | RunFolder) -> PastRun:
    if (run := PastRun(found.path, found) if isinstance(found, RunFolder) else open_past_run(found)) is None:
        raise no_such_run(word)
    return run


def _folders(run: PastRun) -> list[RunFolder]:
    return [each.folder for each in (run, *run.jobs) if each.folder]


def _source(run: PastRun) -> str:
    return describe_run(run.folder)["source"] if run.folder else str(run.path)


def _show_summary(run: PastRun, options: argparse.Namespace) -> None:
    summary, row = run.stored_summary() or {}, run_row(run)
    row["path"] = _source(run)
    # An unfinished run has no summary, and the first release's lacks what the tables now show.
    if run.folder and ("warnings" not in summary or _has_other_models(summary, row["models"])):
        from hbench.experiment.summary import summarise

        summary |= summarise(run.folder)[0]
    summary.setdefault("warnings", [])
    command = run.folder.manifest.command if run.folder else summary.get("command", [])
    if options.json:
        about = {name: row[name] for name in ("id", "name", "tags", "path", "begun", "status")}
        return print_json(summary | about | {"command": command})
    facts = [row["name"], row["id"], row["status"], f"begun {row['begun'][:16].replace('T', ' ')}"]
    facts.append(f"tags: {', '.join(row['tags'])}" if row["tags"] else None)
    blocks: list[Block] = [
        Line(", ".join(filter(None, facts))),
        Line(shlex.join(command), "quiet", wraps=False),
    ]
    blocks += warning_lines(summary)
    if run.folder:
        summary = in_load_order(summary)
        blocks += [*figure_blocks(summary), *note_lines(summary), *verdict_lines(summary)]
    else:
        blocks += runs_table("Jobs", row["jobs"]) if row["jobs"] else []
        for job in (job for job in summary["jobs"] if job["status"] != "finished"):
            blocks.append(Line(f"{job['job']}: {job.get('cause') or job['status']}", "bad"))
        blocks += [Line(summary["recommendation"]["text"])] if "recommendation" in summary else []
    blocks += gate_lines(summary["gates"]) if summary.get("gates") else []
    samples = shlex.join(["hbench", "show", options.runs[0], "--outcome", "wrong"])
    blocks += [Line(text, wraps=False) for text in (f"Files: {_source(run)}", f"For samples: {samples}")]
    return show(blocks)


def _has_other_models(summary: Row, models: list[str]) -> bool:
    """As the summary has that MLflow keeps with one model of several."""
    return any(row["model"] not in models for row in (*summary["results"], *summary["perf"]))


def _show_samples(run: PastRun, options: argparse.Namespace) -> None:
    sides = [
        RunEntry("", each.folder, entry, each.job)
        for each in (run, *run.jobs)
        if each.folder
        for entry in each.folder.entries
    ]
    chosen, every = _chosen_sides(sides, options), Counter[str]()
    _use_evaluator(chosen, options.evaluator)

    def matching() -> Iterator[Row]:
        for row in (row for side in chosen for row in sample_rows(side)):
            every[row["outcome"]] += 1
            if (not options.outcome or row["outcome"] in options.outcome) and _is_wanted([row], options):
                yield row

    rows, total = _first(matching(), options)
    if options.id and not (total or options.outcome or options.grep):
        ids = [row["id"] for side in chosen[:1] for _, row in zip(range(3), sample_rows(side), strict=False)]
        begin = f" Its ids begin {', '.join(ids)}." if ids else ""
        raise InputError(one_line(f"{_source(run)} has no sample {', '.join(options.id)}.{begin}"))
    if options.json:
        return print_json({"id": run.id, "path": _source(run), "matched": total, "samples": rows})
    repeats = any(side.entry.fingerprint.get("repeats", 1) > 1 for side in chosen)
    for row in rows:
        where = [row.get(key) for key in ("job", "model", "dataset", "step") if len(sides) > 1]
        draw = f"draw {row['repeat'] + 1}" if repeats or row["repeat"] else None
        _print_sample(
            [f"sample {row['id']}", draw, *where, row["subset"], _verdict(row)], _fields(row), options
        )
    counts = ", ".join(f"{number:,} {outcome}" for outcome, number in every.most_common())
    return _print(f"{total:,} of {every.total():,} samples match ({counts or 'none'}).{_more(rows, total)}")


def _show_flips(runs: list[PastRun], options: argparse.Namespace) -> None:
    a, b = map(_folders, runs)
    matches = match_entries({"A": a, "B": b}) if a and b else []
    chosen = _chosen_sides([match.b for match in matches], options)
    for sides in ([match.a for match in matches], chosen):
        _use_evaluator(sides, options.evaluator)
    matches = [match for match in matches if any(match.b is side for side in chosen) and match.pairs]
    if not matches:
        raise InputError(
            f"{_source(runs[0])} and {_source(runs[1])} share no scored question. "
            "Choose two scored runs on the same data."
        )
    changes = Counter[str]()

    def matching() -> Iterator[Row]:
        for match in matches:
            job = {"job": match.b.folder.path.name} if len(b) > 1 else {}
            for row in flip_rows(match, unchanged=bool(options.id)):
                changes[row["change"]] += 1
                kinds = {row["change"], row["b"]["outcome"]}
                if (not options.outcome or kinds & set(options.outcome)) and _is_wanted(
                    [row["b"], row["a"]], options
                ):
                    yield row | job

    rows, total = _first(matching(), options)
    shared = sum(len(match.pairs) for match in matches)
    if options.json:
        about = [{"id": run.id, "path": _source(run)} for run in runs]
        counts = {"n": shared, **{change: changes[change] for change in _CHANGES}, "matched": total}
        return print_json({"runs": about, **counts, "flips": rows})
    for row in rows:
        where = [row.get(key) for key in ("job", "model", "dataset", "step") if len(matches) > 1]
        _print_sample([f"sample {row['id']}", *where, row["change"]], _flip_fields(row), options)
    for letter, run in zip("AB", runs, strict=True):
        _print(f"{letter}: {one_line(' '.join(filter(None, [run.name, f'({_source(run)})'])))}")
    said = f"Of {shared:,} shared questions, B fixed {changes['fixed']:,} and broke {changes['broken']:,}."
    compare = shlex.join(["hbench", "compare", *options.runs])
    return _print(f"{said}{_more(rows, total)}\nWhether that is more than chance: {compare}")


def _chosen_sides(sides: list[RunEntry], options: argparse.Namespace) -> list[RunEntry]:
    for key in ("model", "dataset"):
        if (wanted := getattr(options, key)) and sides:
            names = {getattr(side.entry, key) for side in sides}
            if wanted not in names:
                raise InputError(one_line(f"The run has no {key} {wanted}. {suggest(wanted, names)}"))
            sides = [side for side in sides if getattr(side.entry, key) == wanted]
    return sides


def _use_evaluator(sides: list[RunEntry], name: str | None) -> None:
    """Give the entries the scores of a further evaluator in place of the first one's."""
    if name is None:
        return
    further = [further_entries(side.entry) for side in sides]
    if name not in (known := {each for entries in further for each in entries}):
        remedy = suggest(name, known) if known else "Leave --evaluator out."
        raise InputError(f"The run has no further evaluator {name}. {remedy}")
    for side, entries in zip(sides, further, strict=True):
        side.scores = side.folder.scores(entries[name]) if name in entries else []


def _is_wanted(rows: list[Row], options: argparse.Namespace) -> bool:
    """Whether --id and --grep choose a sample, or a pair of which the first gives the id."""
    if options.id and not any(rows[0]["id"] in (text, *text.split(",")) for text in options.id):
        return False
    if not options.grep:
        return True
    texts = [text for row in rows for name in _SEARCHED for text in _texts(row[name])]
    # As typed first, so that "2 + 2" and "f(x" find themselves.
    if any(options.grep.casefold() in text.casefold() for text in texts):
        return True
    with suppress(re.error):
        return any(re.search(options.grep, text, re.IGNORECASE | re.MULTILINE) for text in texts)
    return False


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [inner for name, inner in value.items() if name != "role"]
    if isinstance(value, list | tuple):
        yield from (text for item in value for text in _texts(item))
    elif value is not None:
        yield plain_text(value)


def _first(rows: Iterable[Row], options: argparse.Namespace) -> tuple[list[Row], int]:
    """The rows within the limit, and how many there are in all."""
    limit = options.limit if options.limit is not None else 0 if options.json else _USUAL_COUNT
    kept, total = [], 0
    for total, row in enumerate(rows, 1):
        kept += [row] if not limit or total <= limit else []
    return kept, total


def _more(rows: list[Row], total: int) -> str:
    return f" The first {len(rows)} are shown; --limit 0 shows all." if len(rows) < total else ""


def _verdict(row: Row) -> str:
    graded = f" {row['score']:.3g}" if row["outcome"] == "scored" else ""
    cut = ", cut off by the output limit" if row["finish_reason"] == "length" else ""
    return f"{row['outcome']}{graded}{cut}{', from the cache' if row['from_cache'] else ''}"


def _fields(row: Row) -> list[tuple[str, str]]:
    further = [
        (name, "\n".join(filter(None, [f"{own['outcome']} {own['score']:.3g}", own["note"]])))
        for name, own in row["evaluators"].items()
    ]
    return [*_asked(row), *_answered(row), *_given(row, "gold"), *_given(row, "note"), *further]


def _flip_fields(row: Row) -> list[tuple[str, str]]:
    a, b = row["a"], row["b"]
    same_prompt = _asked(a) == _asked(b)
    fields = [*(_asked(b) if same_prompt else []), *_given(b, "gold")]
    for letter, side, mean in zip("AB", (a, b), row["scores"], strict=True):
        of_draws = f" (one of its draws, whose mean is {mean:.3g})" if mean != side["score"] else ""
        own = [*([] if same_prompt else _asked(side)), *_answered(side), *_given(side, "note")]
        fields += [(f"{letter}:", _verdict(side) + of_draws), *((f"  {label}", text) for label, text in own)]
    return fields


def _asked(row: Row) -> list[tuple[str, str]]:
    if row["transcript"]:
        return []
    prompt = row["prompt"]
    return [("prompt", prompt)] if isinstance(prompt, str) else _messages(prompt)


def _answered(row: Row) -> list[tuple[str, str]]:
    fields = _messages(row["transcript"])
    if not fields and row["reply"] is not None:
        fields = _messages([{**row, "role": "reply", "content": row["reply"]}])
    if "logprobs" in row:
        scored = (
            f"{logprob:9.3f}  {json.dumps(text, ensure_ascii=False)}" for text, logprob in row["logprobs"]
        )
        fields.append(("logprobs", "\n".join(scored)))
    for name in ("status", "result", "error", "traceback", "answer"):
        fields += _given(row, name)
    fields += [("metrics", text)] if (text := _metrics_text(row.get("metrics") or {})) else []
    return [field for field in fields if field != ("result", plain_text(row["answer"]))]


def _metrics_text(metrics: Row) -> str:
    """A pair is points out of a total. A total of 0 marks a metric that does not apply to the sample."""
    numbers = {name: value if isinstance(value, list | tuple) else [value] for name, value in metrics.items()}
    return ", ".join(
        f"{name} {' of '.join(f'{number:g}' for number in each)}"
        for name, each in numbers.items()
        if len(each) == 1 or each[1]
    )


def _given(row: Row, name: str) -> list[tuple[str, str]]:
    repeats_error = name == "note" and row["note"] == row["error"]
    return [] if row.get(name) in (None, {}) or repeats_error else [(name, plain_text(row[name]))]


def _messages(messages: Iterable[Row]) -> list[tuple[str, str]]:
    fields = []
    for message in messages:
        # `by` names another party than the tested model, such as a simulated customer.
        by, calls = message.get("by"), message.get("tool_calls") or ()
        whose, role = f"{by}'s " if by else "", str(by or message.get("role"))
        if message.get("role") == "tool":
            role = whose + ("tool error" if message.get("is_error") else "tool result")
        elif message.get("unseen"):  # by the tested model
            role += " (aside)"
        fields += [(f"{whose}reasoning", message["reasoning"])] if message.get("reasoning") else []
        fields += [(each["type"], each["source"][:200]) for each in message.get("media", ())]
        if message.get("content") or not calls:
            fields.append((role, plain_text(message.get("content"))))
        fields += [
            (f"{whose}tool call", f"{call['name']}({plain_text(call['arguments'])})") for call in calls
        ]
    return fields


def _print_sample(
    heading: list[str | None], fields: list[tuple[str, str]], options: argparse.Namespace
) -> None:
    """Every line of a text is indented, so that none can pass for a label or another sample."""
    lines = [one_line(f"=== {'; '.join(filter(None, heading))}")]
    width = max([_LABEL_WIDTH, *(len(label) for label, _ in fields)])
    for label, text in fields:
        shown = text if options.full or options.id else clipped(text, _SHOWN_CHARACTERS)
        for place, line in enumerate(shown.expandtabs(4).splitlines() or ["(empty)"]):
            lines.append(one_line(f"{'' if place else label:{width}}  {line}").rstrip())
    _print("\n".join(lines) + "\n")


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(scrub(text).encode(encoding, "backslashreplace").decode(encoding))
