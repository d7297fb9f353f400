"""Refuses a key that was typed on the command line."""

import re
from collections.abc import Iterable

from hbench._secrets import (
    ADDRESS_SETTING,
    SECRET_HEADER_OR_PARAMETER,
    SECRET_SETTING,
    VENDOR_KEY,
    is_variable_name,
    secrets_in_address,
)
from hbench.errors import InputError

_INTERPOLATION = re.compile(r"\$\{[^{}]*\}")
_INLINE_SETTING = re.compile(r"""([\w-]+)['"]?\s*:\s*('[^']*'|"[^"]*"|[^,{}]*)""")


def refuse_literal_keys(arguments: Iterable[str]) -> None:
    """A command line is kept in shell histories, process lists and run folders. No error repeats the key."""
    for argument in arguments:
        key, _, value = argument.partition("=")
        key = key.lstrip("+~-")
        if VENDOR_KEY.fullmatch(key):
            raise InputError(f"An argument looks like a key. {_remedy('model.api_key')}")
        settings = [(key, value)]
        if value.startswith(("{", "[")) or key.endswith("headers"):
            inline = _INLINE_SETTING.findall(_INTERPOLATION.sub("\0", value).replace("{", ",{,"))
            inside = f"{key}.headers" if re.search(r"headers\s*:", value) else key
            settings += [(f"{inside}.{name}", text) for name, text in inline]
        for setting, text in settings:
            if ".headers." in setting and text.strip(" '\"") == "***":  # from a command that hbench printed
                raise InputError(f"{setting} is ***, which stands for a hidden value. Put the value back.")
            if _is_literal_key(setting, text.strip().strip("'\""), bare="=" not in argument):
                raise InputError(f"{setting} puts a key on the command line. {_remedy(setting)}")


def _is_literal_key(setting: str, value: str, *, bare: bool) -> bool:
    *parents, name = setting.split(".")
    if bare:  # as in --api-key KEY
        return name.lower() in ("api-key", "api_key")
    if name == "api_key_env":
        return (
            value not in ("", "null") and not value.startswith(("${", "\0")) and not is_variable_name(value)
        )
    if ADDRESS_SETTING.fullmatch(name):
        return any("\0" not in secret for secret in secrets_in_address(_INTERPOLATION.sub("\0", value)))
    if "${" in value or "\0" in value or value.lower() in ("", "null", "true", "false"):
        return False
    if parents[-1:] == ["headers"]:
        return bool(SECRET_HEADER_OR_PARAMETER.search(name) or VENDOR_KEY.search(value))
    return bool(SECRET_SETTING.fullmatch(name) or VENDOR_KEY.fullmatch(value))


def _remedy(setting: str) -> str:
    if ".headers." in setting:
        return f"""Export it, and name the variable: '+{setting}="${{oc.env:MY_KEY}}"'."""
    if ADDRESS_SETTING.fullmatch(setting.rpartition(".")[2]):
        return f"Export the whole address, and name the variable: '{setting}=${{oc.env:MY_URL}}'."
    return "Export it (export MY_KEY=...), and give the variable's name: model.api_key_env=MY_KEY."
