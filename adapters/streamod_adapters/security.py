"""Secrets and certificates, which come from the environment or from files, and who may listen where."""

import ipaddress
import os
import socket
import ssl
from pathlib import Path

from streamod_adapters.address import Address, AddressError


def secret(variable: str) -> str | None:
    """The content of the file that `<variable>_FILE` names, or else the variable's value."""
    text = os.environ.get(variable)
    if path := os.environ.get(f"{variable}_FILE"):
        variable += "_FILE"
        try:
            text = Path(path).read_bytes().decode(errors="surrogateescape")
        except OSError as error:
            raise AddressError(f"{variable}: {path}: {error.strerror}") from None
    if text is not None and not (text.strip() and text.strip().isprintable()):
        raise AddressError(f"{variable} must give one line of text, and not an empty one")
    return text and text.strip()


def server_tls(prefix: str) -> ssl.SSLContext | None:
    """From `<prefix>_CERT_FILE` and `<prefix>_KEY_FILE`, if they are set."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    return context if _load_certificate(context, prefix) else None


def client_tls(prefix: str, *, identified: bool = False) -> ssl.SSLContext:
    """Trusts `<prefix>_CA_FILE`, or else the system's authorities. If `identified`, it shows our certificate."""
    authority = os.environ.get(f"{prefix}_CA_FILE") or None
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise AddressError(f"{prefix}_CA_FILE: {authority}: {error.strerror}") from None
    if identified:
        _load_certificate(context, prefix)
    return context


def is_loopback(host: str) -> bool:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return all(ipaddress.ip_address(place[0]).is_loopback for *_, place in found)


def check_unguarded(address: Address, remedy: str) -> None:
    """Refuses to listen without authentication beyond loopback, unless the address is marked `insecure`."""
    with address.opening():
        if not address.insecure and not is_loopback(address.host):
            raise AddressError(f"{address} would be open to anyone on the network; {remedy}")


def _load_certificate(context: ssl.SSLContext, prefix: str) -> bool:
    certificate, key = (os.environ.get(f"{prefix}_{part}_FILE") or None for part in ("CERT", "KEY"))
    if not certificate:
        if key:
            raise AddressError(f"{prefix}_KEY_FILE needs {prefix}_CERT_FILE")
        return False
    password = secret(f"{prefix}_KEY_PASSWORD") or ""  # with none at all, OpenSSL would prompt for it
    try:
        context.load_cert_chain(certificate, key, password)
    except OSError as error:
        raise AddressError(f"{prefix}_CERT_FILE: {certificate}, with its key: {error.strerror}") from None
    return True
