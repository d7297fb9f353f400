"""Keeps API keys and passwords off the command line, and out of everything that is shown or saved."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate, pairwise
from typing import Any, AnyStr
from urllib.parse import quote, unquote

from hbench.errors import InputError

MASK = "***"
# Masking a placeholder would mangle ordinary text.
_SHORTEST_SECRET = 6
_SHORTEST_UNMISTAKABLE = 12
_PLACEHOLDERS = frozenset({"ollama", "lm-studio", "no-key", "not-needed", "unused"})
_known: list[str] = []

_SECRET_SETTING = re.compile(
    r"(.*[-_])?(api[-_]?key|(access|auth|api|bearer|hf)[-_]?token|secret|password|authorization)|token", re.I
)
_SECRET_HEADER_OR_PARAMETER = re.compile(r"auth|key|token|secret|passw|cookie|credential|^sig|^code$", re.I)
VENDOR_KEY = re.compile(
    r"sk-(?=[\w-]*[^\W_]{16})[\w-]+|hf_[A-Za-z0-9]{30,}|gsk_[A-Za-z0-9]{30,}|AIza[\w-]{35}"
)
_RANDOM_LOOKING = re.compile(r"(?=.*\d)(?=.*[A-Za-z])[\w+/=.-]{20,}")
_RANDOM_STEP = re.compile(r"(?=[^\W_]*\d)[^\W_]{16}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}")
_ADDRESS_SETTING = re.compile(r"(.*_)?(url|uri|proxy|address)")
_USER_INFO = re.compile(
    r"(?:^|://)(?!\w+://)([^/\s]+|[^/:\s\[]+:(?!\d+/)\S+)@"
)  # a password may hold a slash
_PARAMETER = re.compile(r"[?&]([^=&\s]+)=([^&#\s]+)")

_INTERPOLATION = re.compile(r"\$\{[^{}]*\}")
_INLINE_SETTING = re.compile(r"""([\w-]+)['"]?\s*:\s*('[^']*'|"[^"]*"|[^,{}]*)""")


def register_secret(secret: str) -> None:
    if len(secret) >= _SHORTEST_SECRET and secret not in _PLACEHOLDERS and secret not in _known:
        escaped = json.dumps(secret)[1:-1]
        spellings = {secret, escaped, escaped.replace("/", r"\/"), quote(secret, safe=""), unquote(secret)}
        _known[:] = sorted({*spellings, *_known}, key=len, reverse=True)


def scrub(text: str) -> str:
    """The text with every registered secret masked."""
    for secret in _known:
        text = _however_escaped(secret).sub(MASK, text)
    return text


@cache
def _however_escaped(secret: str) -> re.Pattern[str]:
    """A server that repeats a key may write its signs as JSON, HTML or a URL does, or as several in turn."""
    escapes = r"\\{1,8}[ux][0-9a-fA-F]{2,4}?|&(?:amp;)?#?\w{1,8};|%(?:25)?[0-9a-fA-F]{2}"
    signs = {sign: rf"(?:\\{{0,8}}{re.escape(sign)}|{escapes})" for sign in secret if not sign.isalnum()}
    return re.compile("".join(signs.get(character, character) for character in secret))


def scrub_unmistakable(data: AnyStr) -> AnyStr:
    """Mask only the long keys. In answers and records, a short one such as 123456 may be honest text."""
    for secret in _known:
        if _is_unmistakable(secret):
            if isinstance(data, bytes):
                data = data.replace(secret.encode(errors="replace"), MASK.encode())
            else:
                data = data.replace(secret, MASK)
    return data


def _is_unmistakable(secret: str) -> bool:
    return len(secret) >= _SHORTEST_UNMISTAKABLE and not secret.isdigit()


def scrub_packets(packets: list[bytes], *, is_answer: bool) -> list[bytes]:
    """A raw reply with a `*` for each byte of a key, since its HTTP framing counts the bytes."""
    if not _known:
        return packets
    clean = whole = b"".join(packets)
    for secret in _known:
        if not is_answer:
            text = _however_escaped(secret).sub(lambda found: "*" * len(found[0]), clean.decode("latin-1"))
            clean = text.encode("latin-1")
        if not is_answer or _is_unmistakable(secret):
            key = secret.encode(errors="replace")
            clean = clean.replace(key, b"*" * len(key))
    if clean == whole:
        return packets
    return [clean[start:end] for start, end in pairwise(accumulate(map(len, packets), initial=0))]


def masked(settings: Any, name: str = "") -> Any:
    """A copy of `settings` that is safe to show or save. The secrets in it are registered."""
    if isinstance(settings, dict):
        if name != "headers":
            return {key: masked(value, str(key).rpartition(".")[2]) for key, value in settings.items()}
        for header, value in settings.items():
            if _holds_secret(str(header), str(value)):
                for part in (str(value), *re.split(r"[\s;]+", str(value))[-1:]):
                    register_secret(part)
        return dict.fromkeys(settings, MASK)
    if isinstance(settings, list | tuple):
        return [masked(item, name) for item in settings]
    if not isinstance(settings, str) or not settings:
        return settings
    if _SECRET_SETTING.fullmatch(name):
        register_secret(settings)
        return MASK
    if not _ADDRESS_SETTING.fullmatch(name):
        return scrub_unmistakable(settings)
    for secret in list(_secrets_in_address(settings)):
        register_secret(secret)
        settings = re.sub(rf"(?<![^:/=]){re.escape(secret)}(?![^@&#])", MASK, settings)
    for secret in _secrets_in_path(settings):
        register_secret(secret)
    return scrub_unmistakable(settings)


def register_secrets_in(settings: Any, name: str = "") -> None:
    """Have `scrub` hide the secrets in these settings from now on."""
    masked(settings, name)


def is_variable_name(text: str) -> bool:
    """False for what is more likely a key than the name of the variable that holds one."""
    if text in os.environ:
        return True
    longest_word = max(text.split("_"), key=len)
    like_a_key = VENDOR_KEY.fullmatch(text) or _RANDOM_LOOKING.fullmatch(longest_word)
    return text.isidentifier() and not like_a_key and text not in os.environ.values()


def _holds_secret(name: str, value: str) -> bool:
    return bool(_SECRET_HEADER_OR_PARAMETER.search(name) or _RANDOM_LOOKING.fullmatch(value))


def _secrets_in_path(address: str) -> list[str]:
    """A path also holds the ids of accounts and models, so only what was kept in a variable counts."""
    steps = re.split(r"[?#]", address)[0].split("/")[3:] if address.startswith("http") else []
    random = [step for step in steps if _RANDOM_STEP.search(step)]
    return [step for step in random if any(step in value for value in os.environ.values())]


def _secrets_in_address(address: str) -> Iterator[str]:
    for user_info in _USER_INFO.findall(address):
        user, _, password = user_info.partition(":")
        # An HTTP address carries a token as its user. A database's user is only a name.
        if password or "://" not in address or address.startswith("http"):
            yield password or user
    yield from (value for name, value in _PARAMETER.findall(address) if _holds_secret(name, value))
    yield from VENDOR_KEY.findall(address)


def refuse_literal_keys(arguments: Iterable[str]) -> None:
    """A command line is kept in shell histories, process lists and run folders. No error repeats the key."""
    for argument in arguments:
        key, _, value = argument.partition("=")
        key = key.lstrip("+~-")
        if VENDOR_KEY.fullmatch(key):
            raise InputError(f"An argument looks like a key. {_key_remedy('model.api_key')}")
        settings = [(key, value)]
        if value.startswith(("{", "[")) or key.endswith("headers"):
            inline = _INLINE_SETTING.findall(_INTERPOLATION.sub("\0", value).replace("{", ",{,"))
            inside = f"{key}.headers" if re.search(r"headers\s*:", value) else key
            settings += [(f"{inside}.{name}", text) for name, text in inline]
        for setting, text in settings:
            if ".headers." in setting and text.strip(" '\"") == "***":  # from a command that hbench printed
                raise InputError(f"{setting} is ***, which stands for a hidden value. Put the value back.")
            if _is_literal_key(setting, text.strip().strip("'\""), bare="=" not in argument):
                raise InputError(f"{setting} puts a key on the command line. {_key_remedy(setting)}")


def _is_literal_key(setting: str, value: str, *, bare: bool) -> bool:
    *parents, name = setting.split(".")
    if bare:  # as in --api-key KEY
        return name.lower() in ("api-key", "api_key")
    if name == "api_key_env":
        return (
            value not in ("", "null") and not value.startswith(("${", "\0")) and not is_variable_name(value)
        )
    if _ADDRESS_SETTING.fullmatch(name):
        return any("\0" not in secret for secret in _secrets_in_address(_INTERPOLATION.sub("\0", value)))
    if "${" in value or "\0" in value or value.lower() in ("", "null", "true", "false"):
        return False
    if parents[-1:] == ["headers"]:
        return bool(_SECRET_HEADER_OR_PARAMETER.search(name) or VENDOR_KEY.search(value))
    return bool(_SECRET_SETTING.fullmatch(name) or VENDOR_KEY.fullmatch(value))


def _key_remedy(setting: str) -> str:
    if ".headers." in setting:
        return f"""Export it, and name the variable: '+{setting}="${{oc.env:MY_KEY}}"'."""
    if _ADDRESS_SETTING.fullmatch(setting.rpartition(".")[2]):
        return f"Export the whole address, and name the variable: '{setting}=${{oc.env:MY_URL}}'."
    return "Export it (export MY_KEY=...), and give the variable's name: model.api_key_env=MY_KEY."
