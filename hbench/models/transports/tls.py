"""Certificates and keys to a TLS context."""

import ssl
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hbench.errors import InputError


@dataclass(frozen=True)
class Tls:
    ca_cert: str | None = None
    client_cert: str | None = None
    client_key: str | None = None
    verify: bool = True


@cache
def tls_context(tls: Tls) -> ssl.SSLContext:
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
