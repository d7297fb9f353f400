"""`hbench check`: what a server supports, and the settings to use with it."""

import argparse
import json
import shlex
from typing import Any

from hbench._secrets import scrub
from hbench.config.command import Command, key_of
from hbench.config.compose import Composer, compose
from hbench.config.instantiate import instantiate, resolved
from hbench.config.overrides import quoted
from hbench.errors import InputError
from hbench.models import ApiModel
from hbench.probes.features import Probes
from hbench.reports.blocks import Line, Tone, show

_SHOWN: dict[str, tuple[str, Tone]] = {
    "works": ("works", "plain"),
    "refused": ("refused", "warn"),
    "ignored": ("ignored in silence", "bad"),
    "unreliable": ("unreliable", "bad"),
    "unknown": ("could not be told", "quiet"),
}
_TIMEOUT_S = 120  # time for a server to load its model


def main(arguments: list[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    settings = _settings(options)
    model = _model(settings, options.config_dir)
    probes = Probes(model, options.max_prompt_tokens)
    url = model.endpoint().url
    if not options.json:
        show([Line(f"{model.label} at {url}, through model={settings['model']}"), Line("")])
    settings |= {"model.url": quoted(url)} | ({"model.name": quoted(model.name)} if model.name else {})
    features: dict[str, Any] = {}
    for name, finding in probes.findings():
        features[name] = {"status": finding.status, "detail": finding.detail}
        settings |= dict(each.split("=", 1) for each in finding.settings)
        if not options.json:
            word, tone = _SHOWN[finding.status]
            show([Line(f"{name:16} {word:19} {finding.detail}", tone)])
    window = probes.window
    features["window"] |= {key: getattr(window, key) for key in ("stated", "read_whole", "refused", "cut_to")}
    words = [f"{key}={value}" for key, value in settings.items()]
    # The others are about the probes' own way of asking.
    notes = [
        note
        for note in map(str, model.notes())
        if note.startswith(("The server refuses", "The server lists"))
    ]
    if options.json:
        report = {"url": url, "model": model.name, "features": features, "notes": notes, "settings": words}
        print(scrub(json.dumps(report, indent=2)))
    else:
        lines = [Line(f"Note: {note}", "quiet") for note in notes]
        show([Line(""), *lines, Line(f"Use: {shlex.join(['hbench', *words])}")])
    return 0


def _settings(options: argparse.Namespace) -> dict[str, str]:
    if key_of(options.url).partition(".")[0] == "model" and "=" in options.url:
        raise InputError(f"The server's address comes first: hbench check URL {options.url}")
    flags = {"model.url": options.url, "model.name": options.model, "model.api_key_env": options.api_key_env}
    settings = {"model": options.protocol} | {key: quoted(text) for key, text in flags.items() if text}
    for word in options.settings:
        if "=" not in word or key_of(word).partition(".")[0] != "model":
            raise InputError(f"{word} is no setting of the model. Write model.KEY=VALUE, or see --help.")
        settings[word.partition("=")[0]] = word.partition("=")[2]
    return settings


def _model(settings: dict[str, str], config_dir: str | None) -> ApiModel:
    words = [f"{key}={value}" for key, value in settings.items()]
    command = Command.parse([*words, *(["--config-dir", config_dir] if config_dir else [])])
    model = instantiate(resolved(compose(command, Composer(command))[0])["model"], "model", 0)
    if not isinstance(model, ApiModel):
        raise InputError(f"model={settings['model']} is no server. See the protocols with: hbench list model")
    if "model.timeout_s" not in settings:
        model.timeout_s = _TIMEOUT_S
    return model


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hbench check",
        description="Probe a server for about a minute: what works, what it refuses or ignores in silence, "
        "and which settings to use.",
    )
    parser.add_argument("url", metavar="URL", help="as for model.url")
    parser.add_argument(
        "settings", nargs="*", metavar="model.KEY=VALUE", help="any other setting of the model"
    )
    parser.add_argument(
        "--protocol", default="vllm_api", help="an option of model=; default: OpenAI-style chat"
    )
    parser.add_argument("--model", metavar="NAME", help="default: the first that the server lists")
    parser.add_argument("--api-key-env", metavar="VARIABLE", help="the variable that holds the key")
    parser.add_argument(
        "--max-prompt-tokens",
        type=_positive,
        default=40_000,
        metavar="N",
        help="the longest prompt in the search for the window; default: %(default)s",
    )
    parser.add_argument("--config-dir", "-cd", metavar="FOLDER", help="a folder of your own options")
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    return parser


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"{text} is no number of tokens. Give one such as 8000.")
    return int(text)
