"""The URLs of `--in`, `--out` and `--to`."""

import os
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

LOOPBACK = "127.0.0.1"
_OPTIONS = "encoding", "object", "observer", "commands", "estimate_every_s", "residuals"
_SMALLEST_STREAM_BYTES = 10**7  # room for two of the largest writes
_BATCH_BYTES = range(1000, 2**16 + 1)


class AddressError(ValueError):
    """An address that cannot be used; the message names it and the cause."""


@dataclass(frozen=True)
class Address:
    """A parsed URL or path. As text it leaves out the credentials, so it is safe to log."""

    scheme: str
    path: str = ""
    host: str = LOOPBACK
    port: int | None = None
    encoding: str = "json"
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    object: str | None = None  # with `observer`: the names for input that gives none
    observer: str | None = None
    insecure: bool = False  # it may listen beyond loopback without authentication
    commands: bool = False  # the input may carry commands, and not only measurements
    max_bytes: int | None = None  # of each NATS stream
    batch_bytes: int | None = None  # an MQTT output packs messages into arrays of up to this size
    estimate_every_s: float | None = None  # an output has one estimate of an object in each such interval
    residuals: str = "all"  # that an output has; or only the "rejected"

    @classmethod
    def parse(cls, text: str) -> "Address":
        if not re.match(r"[A-Za-z][\w+.-]*://", text):
            path, *query = re.split(rf"\?(?=(?:{'|'.join(_OPTIONS)})=)", text, maxsplit=1)
            return cls("file", path, **_options("".join(query), text))
        shown = re.sub(r"//.*@", "//", text).partition("?")[0]
        try:
            url = urlsplit(text)
            port = url.port
        except ValueError:
            raise AddressError(f"{shown}: expected scheme://host:port, with a port up to 65535") from None
        if "@" in url.path and url.scheme != "file":  # a password with a / in it would be logged as the path
            raise AddressError(f"{shown}: write / as %2F in a password, and @ as %40 in a path")
        if url.fragment or text.endswith("#"):
            raise AddressError(f"{shown}: an address cannot hold #")
        return cls(
            scheme=url.scheme,
            path=unquote(url.netloc + url.path if url.scheme == "file" else url.path),
            host=url.hostname or LOOPBACK,
            port=port,
            username=url.username and unquote(url.username),
            password=url.password and unquote(url.password),
            **_options(url.query, shown, url.scheme),
        )

    def __str__(self) -> str:
        return self.path if self.scheme == "file" else url_of(self.scheme, self.host, self.port) + self.path

    def endpoint(self) -> tuple[str, int]:
        """The host and port of a plain socket."""
        if not self.port or self.path.strip("/") or self.username:
            raise AddressError(f"{self}: expected {self.scheme}://host:port, like {self.scheme}://{LOOPBACK}:7000")
        return self.host, self.port

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Reports a failure to open or bind as this address's fault."""
        try:
            yield
        except OSError as error:
            raise AddressError(f"{self}: {cause_of(error)}") from None


def _options(query: str, shown: str, scheme: str = "file") -> dict[str, Any]:
    options = {name: unquote(value) for name, _, value in (o.partition("=") for o in query.split("&") if o)}
    is_nats, is_mqtt = scheme in ("nats", "natss"), scheme in ("mqtt", "mqtts")
    limits: dict[str, float] = {}
    if is_mqtt and (size := options.pop("batch_bytes", None)) is not None:
        if not re.fullmatch(r"[0-9]{1,18}", size) or int(size) not in _BATCH_BYTES:
            raise AddressError(f"{shown}: ?batch_bytes= takes a whole number from 1000 to 65536")
        limits["batch_bytes"] = int(size)
    if (interval := options.pop("estimate_every_s", None)) is not None:
        if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,3})?", interval) or not float(interval):
            raise AddressError(f"{shown}: ?estimate_every_s= takes a number of seconds above 0, like 10 or 0.5")
        limits["estimate_every_s"] = float(interval)
    if options.get("residuals", "all") not in ("all", "rejected"):
        raise AddressError(f"{shown}: ?residuals= takes all or rejected")
    if is_nats and (size := options.pop("max_bytes", None)) is not None:
        if not re.fullmatch(r"[0-9]{1,18}", size) or int(size) < _SMALLEST_STREAM_BYTES:
            raise AddressError(f"{shown}: ?max_bytes= takes a whole number of at least {_SMALLEST_STREAM_BYTES}")
        limits["max_bytes"] = int(size)
    if (commands := options.pop("commands", None)) is not None:
        if commands not in ("true", "false"):
            raise AddressError(f"{shown}: ?commands= takes true or false")
        limits["commands"] = commands == "true"
    if not all(name in _OPTIONS and value for name, value in options.items()):
        known = "?encoding=json or msgpack, ?commands=true, ?estimate_every_s=S, ?residuals=rejected, "
        known += "?max_bytes=N, " * is_nats + "?batch_bytes=N, " * is_mqtt
        raise AddressError(f"{shown}: the only options are {known}?object=NAME and ?observer=NAME")
    return options | limits


def url_of(scheme: str, host: str, port: int | None) -> str:
    return f"{scheme}://{f'[{host}]' if ':' in host else host}{f':{port}' if port else ''}"


def cause_of(error: OSError) -> str:
    """The system's own words, without the call that asyncio wraps them in."""
    if isinstance(error, ssl.SSLError):  # its number is OpenSSL's
        return str(error)
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
