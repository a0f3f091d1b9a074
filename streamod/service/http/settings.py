"""Where the HTTP server listens, and its secrets, which come from the environment or from files."""

import ipaddress
import os
import socket
import ssl
from pathlib import Path

from streamod_adapters import Address, AddressError


def parse_address(text: str) -> Address:
    """`HOST:PORT`, or `:PORT` for loopback. Port 0 asks for any free one."""
    address = Address.parse(text if "://" in text else f"http://{text}")
    if address.scheme not in ("http", "https") or address.port is None or address.path.strip("/") or address.username:
        raise AddressError(f"{address}: --http takes HOST:PORT, like 127.0.0.1:8080 or :8080")
    return address


def is_loopback(host: str) -> bool:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return all(ipaddress.ip_address(place[0]).is_loopback for *_, place in found)


def token() -> str | None:
    name = "STREAMOD_HTTP_TOKEN"
    text = os.environ.get(name)
    if path := os.environ.get(f"{name}_FILE"):
        try:
            text = Path(path).read_text(errors="surrogateescape")
        except OSError as error:
            raise AddressError(f"{name}_FILE: {path}: {error.strerror}") from None
    if text is not None and not text.strip():
        raise AddressError(f"{name}{'_FILE' * bool(path)}: the token is empty")
    return text and text.strip()


def tls() -> ssl.SSLContext | None:
    certificate, key = (os.environ.get(f"STREAMOD_HTTP_{part}_FILE") for part in ("CERT", "KEY"))
    if not certificate:
        if key:
            raise AddressError("STREAMOD_HTTP_KEY_FILE needs STREAMOD_HTTP_CERT_FILE")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise AddressError(f"STREAMOD_HTTP_CERT_FILE: {certificate}, with its key: {error.strerror}") from None
    return context
