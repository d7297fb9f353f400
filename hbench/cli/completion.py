"""`hbench completion`: the script that a shell loads, and the words that it then asks for."""

import argparse
import io
import re
import shlex
from contextlib import redirect_stdout, suppress
from importlib import import_module
from typing import get_args

from hbench._settings import flattened
from hbench.config.command import FLAGS_OF_A_RUN, SUBCOMMANDS, Command, key_of
from hbench.errors import HbenchError
from hbench.records import Outcome

# Each passes the line up to the cursor, and offers files where hbench has nothing to say.
_SCRIPTS = {
    "bash": r"""_hbench() {
    local line=${COMP_LINE:0:COMP_POINT} word cut each
    word=${line##*[[:space:]]}
    cut=${word%"$2"}  # bash ends a word at = and : too
    COMPREPLY=()
    while IFS= read -r each; do
        [[ $each == *= ]] && compopt -o nospace 2>/dev/null
        printf -v each %q "${each#"$cut"}"
        COMPREPLY+=("${each//\\,/,}")
    done < <("$1" completion --line="$line" 2>/dev/null)
}
complete -o default -F _hbench hbench""",
    "zsh": r"""_hbench() {
    local -a found
    found=(${(f)"$(${words[1]} completion --line="${words[1,CURRENT-1]} $PREFIX" 2>/dev/null)"})
    if (( $#found )); then
        compadd -S '' -- ${(M)found:#*=}
        compadd -- ${found:#*=}
    else
        compset -P '*='
        _files
    fi
}
compdef _hbench hbench""",
}
_MODES = ("all", "infer", "eval", "viz", "perf")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="hbench completion",
        description='Print the script. Add to ~/.bashrc or ~/.zshrc: eval "$(hbench completion SHELL)"',
    )
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("shell", nargs="?", choices=list(_SCRIPTS))
    choice.add_argument("--line", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.shell:
        print(_SCRIPTS[options.shell])
        return 0
    with suppress(HbenchError, ValueError):  # a line that is still being typed may make no sense
        *before, word = shlex.split(options.line + "\0")[1:]
        word = word.removesuffix("\0")
        found = _of_subcommand(before, word) if before and before[0] in SUBCOMMANDS else _of_run(before, word)
        for each in sorted({each for each in found if each.startswith(word) and each.isprintable()}):
            print(each)
    return 0


def _of_subcommand(before: list[str], word: str) -> list[str]:
    name, previous = before[0], before[-1]
    if word.startswith("-"):
        with redirect_stdout(io.StringIO()) as usage, suppress(SystemExit):
            import_module(f"hbench.cli.{SUBCOMMANDS[name]}").main(["--help"])
        return re.findall(r"(?:^  |, )(--[a-z-]+)", usage.getvalue(), re.MULTILINE)
    if previous == "--outcome":
        return [*get_args(Outcome), "unscored", "fixed", "broken"]
    if previous == "--tag":
        from hbench.comparison.catalogue import past_runs

        return [tag for run in past_runs() for tag in run.tags]
    if name in ("show", "compare"):
        return _run_names(word)
    if name in ("list", "fetch"):
        from hbench.config.compose import options

        return list(options() if name == "list" else [*options()["dataset"], *options()["experiment"]])
    return list(_SCRIPTS) if name == "completion" else []


def _run_names(start: str) -> list[str]:
    from hbench.comparison.catalogue import past_runs

    runs = past_runs()
    ids = [run.id for run in runs if run.id and len(start) > 1]  # all of them would bury the names
    return ["last", *(run.name for run in runs if run.name), *ids] if runs else []


def _of_run(before: list[str], word: str) -> list[str]:
    if word.startswith("-"):
        return [*FLAGS_OF_A_RUN, "--help"]
    if before and before[-1] in ("-cd", "--config-dir"):
        return []
    from hbench.config.compose import Composer, compose

    command = Command.parse(before)
    composer, (key, sign, value) = Composer(command), word.partition("=")
    group = key.lstrip("+").partition("@")[0]
    group = group.removesuffix("s") if group in ("models", "datasets") else group
    if sign and composer.is_group(group):
        listed = value[: value.rfind(",") + 1]
        return [f"{key}={listed}{option}" for option in composer.options_of(group)]
    if key == "baseline" or (key == "run_dir" and command.text("mode") in ("eval", "viz")):
        return [f"{key}={name}" for name in _run_names(value)] if sign else [f"{key}="]
    # Of a sweep's options, the first stands for all.
    choices = [each.partition(",")[0] for each in command.overrides if composer.is_group(key_of(each))]
    config = compose(Command(tuple(choices), command.config_dir), composer)[0]
    settings = {name: each for name, each in flattened(config).items() if "._" not in f".{name}"}
    if sign:
        values = ["true", "false"] if isinstance(settings.get(key), bool) else []
        values += {"mode": _MODES, "cache": ["refresh"]}.get(key, [])
        return [f"{key}={each}" for each in values]
    keys = settings if "." in word else [*config, "models", "datasets", "experiment", "evaluator", "server"]
    names = [f"{name}=" for name in keys if not isinstance(config.get(name), dict) or composer.is_group(name)]
    # A group's own settings are offered once its name is typed.
    names += [f"{name}=" for name in settings if word and isinstance(config.get(name.split(".")[0]), dict)]
    return [*names, *([] if before else SUBCOMMANDS)]
