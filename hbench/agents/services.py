"""Requests to a service that the user runs for an environment, such as a SPARQL endpoint or a shop."""

from base64 import b64encode
from collections.abc import Mapping
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import unquote, urlencode, urljoin, urlsplit
from urllib.request import HTTPRedirectHandler, ProxyHandler, Request, build_opener

from hbench._secrets import scrub
from hbench._text import unbroken
from hbench.agents.rounds import broken
from hbench.errors import InputError

_LONGEST_WAIT_S = 600  # inferencer.tool_timeout_s usually comes first
_MOST_BYTES = 256 << 20


class Service:
    """Its methods block. It talks to its own host and port only, and through no proxy."""

    def __init__(self, url: str | None, what: str) -> None:
        self._what = what
        try:
            address = urlsplit(url or "")
            usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"dataset.url is no address of {what}. Start one, and set dataset.url=http://HOST:PORT."
            )
        self.url = address._replace(netloc=address.netloc.rpartition("@")[2]).geturl()
        login = unquote(f"{address.username}:{address.password or ''}")
        self._login = f"Basic {b64encode(login.encode()).decode()}" if address.username else None

    def fetch(self, link: str = "", form: Mapping[str, str] | None = None, accept: str = "*/*") -> str:
        """GET, or POST if there is a `form`. Any failure ends the episode as `failed`."""
        headers = {"Accept": accept} | ({"Authorization": self._login} if self._login else {})
        body = None if form is None else urlencode(form, errors="replace").encode()
        try:
            request = Request(_at_home(self.url, urljoin(self.url, link)), body, headers)
            with build_opener(ProxyHandler({}), _Redirects).open(
                request, timeout=_LONGEST_WAIT_S
            ) as response:
                data: bytes = response.read(_MOST_BYTES)
                if response.read(1) or response.length:
                    raise ValueError("its reply is cut short, or too long")
                return data.decode(errors="replace")
        except HTTPError as error:
            with error:
                cause = f"HTTP {error.code} {unbroken(error.read(200).decode(errors='replace'))}"
        except (OSError, HTTPException, ValueError) as error:
            cause = unbroken(getattr(error, "reason", error))
        raise broken(scrub(f"{self.url}, {self._what}, failed: {cause.strip().rstrip('.')}."))


class _Redirects(HTTPRedirectHandler):
    def redirect_request(self, request: Request, *response: Any) -> Request | None:
        _at_home(request.full_url, response[-1])
        return super().redirect_request(request, *response)


def _at_home(home: str, url: str) -> str:
    if urlsplit(url)[:2] != urlsplit(home)[:2]:
        raise ValueError(f"it leads elsewhere, to {url[:100]}")
    return url
