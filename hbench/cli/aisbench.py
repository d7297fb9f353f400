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
FLAGS = ("--models", "--datasets", "--mode", *_CUSTOM)
# Each one's option, and whether it streams.
_MODELS = {
    "vllm_api_general": ("vllm_completions", "false"),
    "vllm_api_general_stream": ("vllm_completions", "true"),
    "vllm_api_general_chat": ("vllm_api", "false"),
    "vllm_api_stream_chat": ("vllm_api", "true"),
    "mindie_stream_api_general": ("mindie_api", "true"),
}
_MODES = {"perf_viz": "viz", "judge": "eval", "infer_judge": "all"}


def translate(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments with AISBench's flags rewritten, and what to say of any that were not carried over."""
    if not any(word.partition("=")[0] in FLAGS for word in arguments):
        return arguments, []
    # A list of names would otherwise swallow the KEY=VALUE words after it.
    words, overrides, notes = list[str](), list[str](), []
    for word in arguments:
        is_value = bool(words) and words[-1].startswith("-") and words[-1] not in ("-m", "--multirun")
        plain = re.match(r"[+~]*[\w./@]+=", word) and not (is_value and "=" not in words[-1])
        (overrides if plain else words).append(word)
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for flag in FLAGS:
        parser.add_argument(flag, dest=flag, nargs="+" if flag in ("--models", "--datasets") else None)
    try:
        parsed, rest = parser.parse_known_args(words)
    except argparse.ArgumentError as error:
        raise InputError(f"{error.argument_name} needs a value. Give it one, or leave it out.") from None
    given = {flag: value for flag, value in vars(parsed).items() if value is not None}

    rest += _models(given.get("--models", []))
    custom = [flag for flag in _CUSTOM if flag in given]
    if names := given.get("--datasets"):
        chosen = [_dataset(name, notes) for name in names]
        ppl = [bool(re.search(r"_ppl(_|\.py$|$)", name)) for name in names]
        if len(names) == 1:
            rest += [f"dataset={chosen[0]}", *(["inferencer=ppl"] if ppl[0] else [])]
        else:
            entries = (
                f"{{dataset:{n},inferencer:ppl}}" if p else n for n, p in zip(chosen, ppl, strict=True)
            )
            rest += [f"datasets=[{','.join(entries)}]"]
        if custom:
            notes += [f"--datasets outranks {', '.join(custom)}, as in AISBench."]
    elif custom:
        rest += ["dataset=custom", *(f"{_CUSTOM[flag]}={given[flag]}" for flag in custom)]
    if mode := given.get("--mode"):
        rest += [f"mode={_MODES.get(mode, mode)}"]
    return [*rest, *overrides], notes


def _models(names: list[str]) -> list[str]:
    names = [name.removesuffix(".py") for name in names]
    if len(names) == 1:
        option, stream = _MODELS.get(names[0], (names[0], None))
        return [f"model={option}", *([f"model.stream={stream}"] if stream else [])]
    entry = "{{model:{},stream:{},label:{}}}"
    entries = [entry.format(*_MODELS[name], name) if name in _MODELS else name for name in names]
    return [f"models=[{','.join(entries)}]"] if entries else []


def _dataset(name: str, notes: list[str]) -> str:
    """AISBench's names are the dataset's, then the method, then a variant of the prompt."""
    if not (found := re.fullmatch(r"(.+?)_(?:gen|ppl)(_.+)?", name.removesuffix(".py"))):
        return name
    if found[2]:
        notes.append(f"{name} runs as {found[1]}, with hbench's usual prompt and examples for it.")
    return found[1]
