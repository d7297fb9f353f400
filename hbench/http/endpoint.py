"""Where a server is and how to reach it: address, credentials, TLS, proxy and the open-file limit."""

import ipaddress
import os
import re
import ssl
import sys
from base64 import b64encode
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self
from urllib.parse import SplitResult, quote, unquote, urlsplit

from hbench._secrets import MASK, is_variable_name, masked, register_secret, register_secrets_in
from hbench._version import __version__
from hbench.errors import InputError

MIN_REPLY_LIMIT_BYTES = 32 << 20
_PASTED_PATH = re.compile(
    r"/(chat/completions|completions|(?<=/v1/)(models|messages)|responses|api/chat|generate|generate_stream|infer"
    r"|models/[^/]+:(streamG|g)enerateContent)$"
)
_AZURE_DEPLOYMENT = re.compile(r"/openai/deployments/([^/]+)$")
_VERSION_SEGMENT = re.compile(r"/v\d+(alpha|beta)?\d*(/|$)")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_HEADER_VALUE = re.compile(r"[\t -~]*")
_PRIVATE_NAMES = (".local", ".localhost", ".internal", ".lan", ".svc")

_OTHER_FILES = 64
_PLENTY = 1 << 20


@dataclass(frozen=True)
class Tls:
    ca_cert: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    verify: bool = True


@cache
def _tls_context(tls: Tls) -> ssl.SSLContext:
    def file(setting: str) -> Path | None:
        name = getattr(tls, setting)
        if name and not Path(name).expanduser().is_file():
            raise InputError(f"model.{setting}={name} is no file. Check the path.")
        return Path(name).expanduser() if name else None

    def no_password() -> str:
        raise InputError("model.client_key is encrypted. Decrypt it: openssl pkey -in KEY -out PLAIN.pem")

    ca_cert, client_cert, client_key = file("ca_cert"), file("client_cert"), file("client_key")
    if client_key and not client_cert:
        raise InputError("model.client_key needs its certificate. Set model.client_cert.")
    problem = f"model.ca_cert={ca_cert} holds no certificate"
    try:
        context = ssl.create_default_context(cafile=ca_cert)
        problem = "model.client_cert and model.client_key are not a certificate and its key"
        if client_cert:
            context.load_cert_chain(client_cert, client_key, no_password)
    except OSError as error:
        raise InputError(f"{problem} ({error.strerror}). Give PEM files.") from None
    if not tls.verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


@dataclass(frozen=True)
class Endpoint:
    url: str  # safe to show: no credentials, query or final slash
    headers: dict[str, str] = field(repr=False)
    timeout_s: float
    tls: ssl.SSLContext | None = None
    query: str = field(default="", repr=False)
    proxy: str | None = field(default=None, repr=False)
    versioned: bool = False  # the URL holds its own version, so paths lose their /v1
    max_reply_bytes: int = MIN_REPLY_LIMIT_BYTES

    @classmethod
    def parse(
        cls,
        url: str,
        *,
        timeout_s: float,
        headers: dict[str, Any] | None = None,
        api_key_env: str | None = None,
        auth_headers: Callable[[str], dict[str, str]] = lambda key: {"Authorization": f"Bearer {key}"},
        proxy: str | None = None,
        tls: Tls | None = None,
        max_reply_bytes: int = MIN_REPLY_LIMIT_BYTES,
    ) -> Self:
        """Build an endpoint from the settings as a user writes them."""
        address = split_url("url", url)
        path, pasted = _PASTED_PATH.subn("", address.path.rstrip("/"))
        whole = pasted and address.path.rstrip("/").endswith(("completions", "responses"))
        versioned = bool(whole or _VERSION_SEGMENT.search(path) or _AZURE_DEPLOYMENT.search(path))
        host = address.netloc.rpartition("@")[2].encode("idna").decode()
        return cls(
            url=f"{address.scheme}://{host}{path.removesuffix('/v1')}",
            headers=_headers(address, auth_headers(_key(api_key_env)) if api_key_env else {}, headers or {}),
            timeout_s=timeout_s,
            tls=_tls_context(tls or Tls()) if address.scheme == "https" else None,
            query=address.query,
            proxy=_proxy(address, proxy),
            versioned=versioned and not path.endswith("/v1"),
            max_reply_bytes=max_reply_bytes,
        )

    @cached_property
    def origin(self) -> str:
        return "/".join(self.url.split("/", 3)[:3])

    @property
    def deployment(self) -> str | None:
        """The model that an Azure URL names."""
        found = _AZURE_DEPLOYMENT.search(self.url)
        return unquote(found[1]) if found else None

    @property
    def looks_self_hosted(self) -> bool:
        """Whether the address is unlike a hosted API's, which has TLS, a public name and the usual port."""
        address = urlsplit(self.url)
        host = address.hostname or ""
        named = "." in host and not host.replace(".", "").isdecimal()
        return not (self.tls and named and address.port in (None, 443) and not host.endswith(_PRIVATE_NAMES))

    def target(self, path: str) -> str:
        """The request line's path and query."""
        base = self.url.removeprefix(self.origin)
        if self.versioned and path.startswith("/v1/"):
            path = path.removeprefix("/v1")
        elif self.versioned and base.endswith("/" + path.split("/")[1]):
            base = base.rpartition("/")[0]
        query = f"{'&' if '?' in path else '?'}{self.query}" if self.query else ""
        return quote(base + path + query, safe="/%?&=:+,;@")

    @property
    def timed_out(self) -> str:
        return f"No complete reply within {self.timeout_s:g} s. Raise model.timeout_s if that is too short."

    @property
    def too_large(self) -> str:
        return too_large(self.max_reply_bytes)


def too_large(limit_bytes: int) -> str:
    return f"The reply passed the limit of {limit_bytes >> 20} MiB. Check that the server stops."


def split_url(setting: str, url: str) -> SplitResult:
    url = url.strip()
    shown = masked(url, setting)
    try:
        address = urlsplit(url if "://" in url else f"http://{url}")
        host = (address.hostname or "").encode("idna")
        if address.scheme in ("http", "https") and re.fullmatch(rb"[\w.:%-]+", host) and address.port != 0:
            return address
    except ValueError:
        pass
    # What cannot be parsed may hide a password anywhere before its "@".
    shown = re.sub(r"(^|(?<=://))(?!\w+://).*@", f"{MASK}@", shown)
    raise InputError(f"model.{setting}={shown} is no HTTP address. Write it as http://HOST:PORT.")


def _headers(address: SplitResult, auth: dict[str, str], given: dict[str, Any]) -> dict[str, str]:
    headers: dict[str, Any] = {
        "Content-Type": "application/json",
        "Accept": "*/*",
        "Accept-Encoding": "identity",  # a compressor holds tokens back
        "User-Agent": f"hbench/{__version__}",
    }
    if address.username is not None:
        credentials = b64encode(unquote(f"{address.username}:{address.password or ''}").encode()).decode()
        register_secret(credentials)
        headers["Authorization"] = f"Basic {credentials}"
    headers |= auth
    register_secrets_in(given, "headers")
    replaced = {name.lower() for name in given}
    headers = {name: value for name, value in headers.items() if name.lower() not in replaced}
    for name, value in given.items():
        if value is None:
            continue
        headers[name] = str(value).strip()
        if not (_HEADER_NAME.fullmatch(name) and _HEADER_VALUE.fullmatch(headers[name])):
            raise InputError(f"model.headers has {name!r}, which HTTP cannot carry. Use one line of ASCII.")
    return headers


def _key(variable: str) -> str:
    if not is_variable_name(variable):
        register_secret(variable)
        raise InputError("model.api_key_env looks like a key. Export the key, and give the variable's name.")
    if not (key := os.environ.get(variable, "").strip()):
        shown = variable if variable.isupper() else "that model.api_key_env names"  # it may be the key
        raise InputError(
            f"The variable {shown} is not set. Export the key in it, or set model.api_key_env=null."
        )
    register_secret(key)
    if not _HEADER_VALUE.fullmatch(key):
        raise InputError(f"The key in {variable} has a line break or is not ASCII. Copy it again.")
    return key


def _proxy(address: SplitResult, given: str | None) -> str | None:
    proxy = given if given is not None else _proxy_of_environment(address)
    if not proxy:
        return None
    if proxy.startswith("socks"):
        raise InputError("SOCKS proxies are not supported. Set model.proxy to an HTTP proxy, or to ''.")
    return split_url("proxy", proxy).geturl()


def _proxy_of_environment(address: SplitResult) -> str | None:
    if _is_this_machine(address.hostname or ""):
        return None
    from urllib.request import getproxies, proxy_bypass

    return None if proxy_bypass(address.netloc.rpartition("@")[2]) else getproxies().get(address.scheme)


def _is_this_machine(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost"
    return address.is_loopback or address.is_unspecified


def allow_connections(count: int = 0) -> None:
    """Raise the open-file limit, often 1,024, as far as it goes. `InputError` if `count` still cannot fit."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    wanted = _PLENTY if hard == resource.RLIM_INFINITY else hard
    while wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
        except (ValueError, OSError):  # macOS allows less than it states
            wanted //= 2
    if count and count + _OTHER_FILES > soft:
        raise InputError(
            f"{count} connections need about {count + _OTHER_FILES} open files, and the limit is {soft}. "
            f"Raise it (`ulimit -n {count + _OTHER_FILES}`, which may need root), or lower load.concurrency."
        )
