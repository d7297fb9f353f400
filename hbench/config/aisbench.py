"""AISBench's flags, as the overrides that mean the same."""

import argparse
import re

from hbench.errors import InputError

_CUSTOM = {
    "--custom-dataset-path": "dataset.path",
    "--custom-dataset-meta-path": "dataset.meta_path",
    "--custom-dataset-data-type": "dataset.data_type",
    "--custom-dataset-infer-method": "inferencer",
}
_PLAIN = {
    "--num-prompts": "dataset.limit",
    "--num-warmups": "load.warmup",
    "--max-num-workers": "runner.workers",
}
_NEEDLESS = ("--debug", "--merge-ds", "--dump-eval-details", "--summarizer")
FLAGS = ("--models", "--datasets", "--mode", *_CUSTOM, *_PLAIN)
_MODES = {mode: mode for mode in ("all", "infer", "eval", "viz", "perf")}


_MODES |= {"perf_viz": "viz", "judge": "eval", "infer_judge": "all"}
_MODELS = {
    "vllm_api_general": "vllm_completions",
    "vllm_api_general_stream": "vllm_completions",
    "vllm_api_general_chat": "vllm_api",
    "vllm_api_stream_chat": "vllm_api",
    "mindie_stream_api_general": "mindie_api",
    "tgi_api_general": "tgi",
    "tgi_stream_api_general": "tgi",
    "triton_api_general": "triton",
    "triton_stream_api_general": "triton",
}
_DATASETS = {
    "aime2024": {"dataset": "aime24"},
    "arc_c": {"dataset": "arc", "subsets": "ARC-Challenge"},
    "arc_e": {"dataset": "arc", "subsets": "ARC-Easy"},
    "demo_gsm8k": {"dataset": "gsm8k", "limit": "8"},
    "superglue_boolq": {"dataset": "boolq"},
}
_USUALLY_PPL = ("arc", "boolq", "hellaswag", "piqa", "winogrande")


def translate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments with AISBench's flags rewritten, and what to say of any that were not carried over."""
    given, rest = _parse(arguments)
    notes = [f"{flag} is not needed, and was left out." for flag in _NEEDLESS if flag in given]
    rest += _overrides("model", [_model(name) for name in given.get("--models", [])])
    rest += _overrides("dataset", [_dataset(name, notes) for name in given.get("--datasets", [])])
    custom = [flag for flag in _CUSTOM if flag in given]
    if custom and "--datasets" in given:
        notes += [f"--datasets outranks {', '.join(custom)}, as in AISBench."]
    elif custom:
        rest += ["dataset=custom", *(f"{_CUSTOM[flag]}={given[flag][0]}" for flag in custom)]
    rest += [f"{key}={given[flag][0]}" for flag, key in _PLAIN.items() if flag in given]
    rest += [f"mode={_MODES.get(mode, mode)}" for mode in given.get("--mode", [])]
    return rest + given[""], notes


def _parse(arguments: list[str]) -> tuple[dict[str, list[str]], list[str]]:
    """Each flag's values, with the KEY=VALUE words under ""; and hbench's own flags."""
    words, overrides = [""], list[str]()
    for word in arguments:
        if words[-1] == "-m" and word in _MODES:  # their short flag for the mode is ours for a sweep
            words[-1] = "--mode"
        # A list of names would otherwise swallow the overrides after it.
        is_override = re.match(r"[+~]*[\w./@]+=", word) and words[-1] not in _CUSTOM
        (overrides if is_override else words).append(word)
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for flag in (*FLAGS, *_NEEDLESS):
        count = "*" if flag in _NEEDLESS else "+" if flag in ("--models", "--datasets") else 1
        parser.add_argument(flag, dest=flag, nargs=count, default=argparse.SUPPRESS)
    try:
        parsed, rest = parser.parse_known_args(words[1:])
    except argparse.ArgumentError as error:
        raise InputError(f"{error.argument_name} needs a value. Give it one, or leave it out.") from None
    return vars(parsed) | {"": overrides}, rest


def _model(name: str) -> dict[str, str]:
    name = name.removesuffix(".py")
    if name not in _MODELS:
        return {"model": name}
    return {"model": _MODELS[name], "stream": str("stream" in name).lower(), "label": name}


def _dataset(name: str, notes: list[str]) -> dict[str, str]:
    """AISBench's names are the dataset's, then the method, then a variant of the prompt."""
    if not (found := re.fullmatch(r"(.+?)_(gen|ppl)(_.+)?", name.removesuffix(".py"))):
        return {"dataset": name}
    entry = _DATASETS.get(found[1].lower(), {"dataset": found[1].lower()})
    if found[3]:
        notes.append(f"{name} runs as {entry['dataset']}, with hbench's usual prompt and examples for it.")
    return (
        entry | {"inferencer": found[2]} if found[2] == "ppl" or entry["dataset"] in _USUALLY_PPL else entry
    )


def _overrides(side: str, entries: list[dict[str, str]]) -> list[str]:
    if len(entries) == 1:
        settings = {key: value for key, value in entries[0].items() if key != "label"}
        return [f"{k}={v}" if k in (side, "inferencer") else f"{side}.{k}={v}" for k, v in settings.items()]
    pairs = [",".join(f"{key}:{value}" for key, value in entry.items()) for entry in entries]
    texts = [e[side] if len(e) == 1 else f"{{{text}}}" for e, text in zip(entries, pairs, strict=True)]
    return [f"{side}s=[{','.join(texts)}]"] if entries else []
