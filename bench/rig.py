"""A real Mosquitto and a real `streamod serve`, each in its own process, on free loopback ports."""

import asyncio
import getpass
import os
import shutil
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory
from typing import Any, Self

import tomli_w

from streamod_adapters import Address
from streamod_adapters.mqtt_client import Broker

MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"]))
HUNG_S = 600
ESTIMATE = b'"kind":"estimate"'


def free_port() -> int:
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return int(sock.getsockname()[1])


def write_config(folder: Path, tables: Mapping[str, Any]) -> None:
    (folder / "config.toml").write_text(tomli_w.dumps(tables))


@contextmanager
def workplace(tables: Mapping[str, Any]) -> Iterator[Path]:
    """A scratch folder that holds `config.toml`."""
    with TemporaryDirectory() as scratch:
        write_config(Path(scratch), tables)
        yield Path(scratch)


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(HUNG_S):
        while not condition():
            await asyncio.sleep(0.005)


class _Process:
    process: asyncio.subprocess.Process

    async def start(self) -> None:
        raise NotImplementedError

    async def stop(self, number: int = signal.SIGTERM) -> int:
        with suppress(ProcessLookupError):
            self.process.send_signal(number)
        return await self.process.wait()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop(signal.SIGKILL)


class Mosquitto(_Process):
    """It neither delays nor drops, and keeps its queues over a restart."""

    def __init__(self, folder: Path) -> None:
        if MOSQUITTO is None:
            raise SystemExit("this benchmark needs the mosquitto broker: install it, as with `apt install mosquitto`")
        self.port, self._settings = free_port(), folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._settings.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\nlog_dest none\n"
            f"set_tcp_nodelay true\nmax_queued_messages 0\nmax_inflight_messages 256\n"
            f"persistence true\npersistence_location {folder}/\n"
        )

    async def start(self) -> None:
        self.process = await asyncio.create_subprocess_exec(str(MOSQUITTO), "-c", self._settings, stderr=DEVNULL)
        await until(self._listens)

    def _listens(self) -> bool:
        assert self.process.returncode is None, "mosquitto has ended"
        with socket.socket() as sock:
            return sock.connect_ex(("127.0.0.1", self.port)) == 0


class Serve(_Process):
    def __init__(self, folder: Path, options: str) -> None:
        self._folder, self._options, self._log = folder, options, folder / "serve.log"

    async def start(self) -> None:
        self._started_s = time.monotonic()
        with self._log.open("wb") as log:
            command = sys.executable, "-m", "streamod", "serve", "--config", "config.toml", *self._options.split()
            self.process = await asyncio.create_subprocess_exec(*command, cwd=self._folder, stderr=log)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._started_s

    def reload(self, tables: Mapping[str, Any]) -> None:
        write_config(self._folder, tables)
        self.process.send_signal(signal.SIGHUP)

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def is_ready(self) -> bool:
        said = self.log
        assert self.process.returncode is None, f"streamod serve has ended:\n{said}"
        return "ready: from" in said

    async def ready(self) -> None:
        await until(lambda: self.is_ready)

    async def finish(self) -> None:
        assert await self.stop() == 0, f"streamod serve failed:\n{self.log}"

    def resident_mb(self) -> float:
        return int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def cpu_s(self) -> float:
        """Of all its threads, in the kernel too."""
        user_ticks, system_ticks = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user_ticks) + int(system_ticks)) / os.sysconf("SC_CLK_TCK")


class Subscriber:
    """Counts the estimates of a TCP output. The messages are added to `keep`."""

    def __init__(self, reader: asyncio.StreamReader, keep: bytearray | None) -> None:
        self._reader, self._keep, self._heard, self._tail = reader, keep, 0, b""

    @classmethod
    @asynccontextmanager
    async def at(cls, port: int, keep: bytearray | None = None) -> AsyncIterator[Self]:
        reader, writer = await asyncio.open_connection("127.0.0.1", port, limit=2**22)
        with closing(writer):
            yield cls(reader, keep)

    async def estimates_reach(self, count: int) -> None:
        while self._heard < count:
            async with asyncio.timeout(HUNG_S):
                piece = await self._reader.read(2**22)
            assert piece, "the subscriber was cut off"
            joined = self._tail + piece
            self._heard, self._tail = self._heard + joined.count(ESTIMATE), joined[1 - len(ESTIMATE) :]
            if self._keep is not None:
                self._keep += piece


@asynccontextmanager
async def subscribed(url: str, topic: str, hear: Callable[[bytes], object]) -> AsyncIterator[None]:
    """A consumer with a lasting session, which outlives the broker's restarts."""
    opened = asyncio.Event()

    def take(client: Any, message: Any) -> None:
        hear(message.payload)
        client.acknowledge(message.number)

    async def listen(client: Any) -> None:
        await client.subscribe(topic, qos=1)
        opened.set()
        await client.is_lost_within(None)

    task = asyncio.create_task(Broker(Address.parse(url), take, f"consumer {free_port()}").stay_connected(listen))
    try:
        await opened.wait()
        yield
    finally:
        while task.cancel():
            await asyncio.wait([task], timeout=1)
