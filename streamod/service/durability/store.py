"""The writing side of a state folder: one SQLite database, in which every change is a transaction synced to disk."""

import logging
import os
import secrets
import shutil
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import msgspec

from streamod.engine.ingest.archive import Archive
from streamod.formats import state_folder as state
from streamod.formats.configuration import Configuration
from streamod.formats.ephemeris_store import EphemerisStore
from streamod.formats.records import Batch
from streamod.formats.run_file import with_absolute_paths
from streamod.formats.state_folder import Entry, Latest, StateError
from streamod.formats.wire.encodings import pack_batch
from streamod.service.durability.home import Home
from streamod.service.intake import RECEIPTS_KEPT
from streamod.service.shards.shard import ShardCheckpoint

log = logging.getLogger(__name__)

DEFAULT_RETAIN_BYTES = 10**9
_ROW_BYTES = 32  # what SQLite adds to an entry
_WAL_BYTES = 16 * 2**20
_TRIM_ROWS = 10_000

_SCHEMA = f"""
BEGIN;
CREATE TABLE journal (position INTEGER PRIMARY KEY, kind TEXT NOT NULL, data BLOB NOT NULL);
CREATE TABLE checkpoints (name TEXT PRIMARY KEY, crc INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE latest (object TEXT, kind TEXT, message TEXT NOT NULL, PRIMARY KEY (object, kind));
CREATE TABLE receipts (number INTEGER PRIMARY KEY, digest TEXT NOT NULL);
CREATE TABLE facts (json TEXT NOT NULL);
INSERT INTO facts VALUES ('{{}}');
PRAGMA user_version = {state.FORMAT_VERSION};
COMMIT;
"""


# A folder of release 0.1.0 gains these when it is opened.
_ADDED_SCHEMA = """
BEGIN;
CREATE TABLE IF NOT EXISTS configurations (number INTEGER PRIMARY KEY, position INTEGER NOT NULL, json TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS tables (digest TEXT PRIMARY KEY, last_used INTEGER NOT NULL, data BLOB NOT NULL);
COMMIT;
"""


def _new_session() -> str:
    return secrets.token_hex(7)


class StoreMetadata(msgspec.Struct):
    session: str = msgspec.field(default_factory=_new_session)  # by which a broker knows the service
    settings: str = ""  # the digest of the release and config that last ran
    running: bool = False
    delivered: int = 0  # the outputs have confirmed every message from steps up to this position
    horizon: int = 0  # a recovery needs no step up to this position
    sequence_floor: int = 0
    journal_bytes: int = 0  # up to the horizon
    home: Home | None = None  # where it last ran; release 0.1.0 did not say


class Progress(NamedTuple):
    delivered: int
    horizon: int
    checkpoints: Sequence[ShardCheckpoint]
    latest: Sequence[Latest]
    forgotten: Sequence[str] = ()  # objects, before the latest messages


class Store:
    """Use it from one thread at a time. Opening raises `StateError`; a write that fails raises `OSError`."""

    def __init__(self, folder: Path, retain_bytes: int = DEFAULT_RETAIN_BYTES, *, moved: bool = False) -> None:
        """A folder that seems to be a copy gets a session of its own, unless it is said to have been `moved`."""
        self.folder, self.retain_bytes = folder, retain_bytes
        with ExitStack() as opened, self._reading():
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise StateError(f"{folder} cannot be the state folder: {error.strerror}") from None
            self._lock(opened.enter_context(closing(_connect(folder / "lock"))))
            self._database = database = opened.enter_context(closing(_connect(folder / state.DATABASE)))
            database.execute("PRAGMA busy_timeout = 10000")
            is_new = not state.check_version(folder, database)
            for setting in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "secure_delete = OFF"):
                database.execute(f"PRAGMA {setting}")
            database.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
            if is_new:
                database.executescript(_SCHEMA)
                _sync_folder(folder.resolve().parent)
            database.executescript(_ADDED_SCHEMA)
            self.metadata = msgspec.json.decode(
                database.execute("SELECT json FROM facts").fetchone()[0], type=StoreMetadata
            )
            [(last,)] = database.execute("SELECT max(position) FROM journal")
            self.position = max(last or 0, self.metadata.horizon)
            self.journal_bytes = self.metadata.journal_bytes + self._bytes_between(self.metadata.horizon, self.position)
            self.has_run = bool(self.metadata.settings)
            self.ephemeris = EphemerisStore(folder)
            self.ephemeris.begin(is_journal_empty=not self.position)
            self._settle_in(moved)
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def checkpoints(self) -> Iterator[ShardCheckpoint]:
        with self._reading():
            for (name,) in self._database.execute("SELECT name FROM checkpoints ORDER BY name").fetchall():
                [(crc, data)] = self._database.execute("SELECT crc, data FROM checkpoints WHERE name = ?", (name,))
                if zlib.crc32(data) != crc:
                    raise StateError(f"{self.folder}: the checkpoint of {name} is damaged")
                yield msgspec.msgpack.decode(data, type=ShardCheckpoint)

    def tail(self) -> Iterator[Entry]:
        """The entries that a recovery needs."""
        with self._reading():
            yield from state.read_entries(self.folder, self._database, self.metadata.horizon)

    def latest(self) -> list[Latest]:
        with self._reading():
            return state.read_latest(self._database)

    def configuration(self) -> Configuration | None:
        """The one that the journal's last entries came under."""
        with self._reading():
            return state.read_last_configuration(self.folder, self._database)

    def receipts(self) -> list[bytes]:
        with self._reading():
            return [bytes.fromhex(d) for (d,) in self._database.execute("SELECT digest FROM receipts ORDER BY number")]

    def append(
        self, entries: Iterable[Entry], receipts: Sequence[bytes] = (), syncing: Callable[[], object] = lambda: None
    ) -> int:
        """Returns the bytes that the entries take. `syncing` is called when only the wait for the disk is left."""
        rows = [(position, *_packed(content)) for position, content in entries]
        with self._writing():
            self._database.executemany("INSERT INTO journal VALUES (?, ?, ?)", rows)
            if receipts:  # in one statement, as each costs a wait for the interpreter
                digests = msgspec.json.encode([receipt.hex() for receipt in receipts]).decode()
                self._database.execute("INSERT INTO receipts (digest) SELECT value FROM json_each(?)", (digests,))
            syncing()
        self.position = rows[-1][0] if rows else self.position
        self.journal_bytes += (size_bytes := sum(len(data) + _ROW_BYTES for _, _, data in rows))
        return size_bytes

    def record(self, progress: Progress) -> None:
        """Store checkpoints together with what they make needless, and drop old entries beyond the retention."""
        database, metadata = self._database, self.metadata
        segments = [each.unpacked() for checkpoint in progress.checkpoints for each in checkpoint.ephemeris]
        self.ephemeris.add(segments, self.retain_bytes)
        with self._writing():
            for checkpoint in progress.checkpoints:
                data = msgspec.msgpack.encode(checkpoint.as_stored())
                database.execute("DELETE FROM checkpoints WHERE name = ?", (checkpoint.group,))  # to reuse its pages
                database.execute("INSERT INTO checkpoints VALUES (?, ?, ?)", (checkpoint.group, zlib.crc32(data), data))
            database.executemany("DELETE FROM latest WHERE object = ?", [(name,) for name in progress.forgotten])
            rows = [(each.object, each.kind, msgspec.json.encode(each).decode()) for each in progress.latest]
            database.executemany("REPLACE INTO latest VALUES (?, ?, ?)", [row for row in rows if _reads_back(row[2])])
            database.execute(
                f"DELETE FROM receipts WHERE number <= (SELECT max(number) FROM receipts) - {RECEIPTS_KEPT}"
            )
            metadata.journal_bytes += self._bytes_between(metadata.horizon, progress.horizon)
            metadata.delivered, metadata.horizon = progress.delivered, progress.horizon
            self._trim()
            self._write_metadata()
        for checkpoint in progress.checkpoints:
            Archive(self._history_of(checkpoint.group)).remove(checkpoint.unused_pages)

    def save_metadata(self, dropped_groups: Sequence[str] = (), configuration: Configuration | None = None) -> None:
        """A `configuration` holds for the entries from now on."""
        with self._writing():
            self._database.executemany("DELETE FROM checkpoints WHERE name = ?", [(g,) for g in dropped_groups])
            if configuration:
                self._add_configuration(configuration)
            self._write_metadata()
        for group in dropped_groups:
            shutil.rmtree(self._history_of(group), ignore_errors=True)

    def _add_configuration(self, configuration: Configuration) -> None:
        """Drops those that no entry came under any more, and the oldest tables beyond the retention."""
        database, digests = self._database, configuration.table_digests
        stored = state.StoredConfiguration(
            state.CONFIGURATION_VERSION, with_absolute_paths(configuration.config), digests
        )
        row = self.position, msgspec.json.encode(stored).decode()
        number = database.execute("INSERT INTO configurations (position, json) VALUES (?, ?)", row).lastrowid
        for key, digest in digests.items():
            if not database.execute("UPDATE tables SET last_used = ? WHERE digest = ?", (number, digest)).rowcount:
                data = zlib.compress(configuration.tables[key])
                database.execute("INSERT INTO tables VALUES (?, ?, ?)", (digest, number, data))
        database.execute(
            "DELETE FROM configurations WHERE number < "
            "(SELECT max(number) FROM configurations WHERE position < (SELECT min(position) FROM journal))"
        )
        database.execute("DELETE FROM tables WHERE last_used < (SELECT min(number) FROM configurations)")
        kept_bytes = 0
        query = "SELECT digest, last_used, length(data) FROM tables ORDER BY last_used DESC"
        for digest, last_used, size_bytes in database.execute(query).fetchall():
            kept_bytes += size_bytes
            if kept_bytes > self.retain_bytes and last_used != number:
                database.execute("DELETE FROM tables WHERE digest = ?", (digest,))

    def _history_of(self, group: str) -> Path:
        return self.folder / state.HISTORY_FOLDER / state.group_digest(group)

    def _settle_in(self, moved: bool) -> None:
        """What changes here is stored at the start of the run, before any broker is reached."""
        former, home = self.metadata.home, Home.of(self.folder)
        if former and not moved and home.is_copy_of(former):
            log.warning(
                "%s is a copy of %s on %s, so brokers will know it by a new name, and what waits for the original "
                "is left to it",
                *(self.folder, former.path, former.host),
            )
            self.metadata.session = _new_session()
        self.metadata.home = home

    def _trim(self) -> None:
        query = "SELECT position, length(data) FROM journal WHERE position <= ? ORDER BY position LIMIT ?"
        last = 0
        with closing(self._database.execute(query, (self.metadata.horizon, _TRIM_ROWS))) as rows:
            while self.journal_bytes > self.retain_bytes and (row := rows.fetchone()):
                last, size_bytes = row
                self.journal_bytes -= size_bytes + _ROW_BYTES
                self.metadata.journal_bytes -= size_bytes + _ROW_BYTES
        self._database.execute("DELETE FROM journal WHERE position <= ?", (last,))

    def _bytes_between(self, after: int, until: int) -> int:
        query = "SELECT total(length(data) + ?) FROM journal WHERE position > ? AND position <= ?"
        return int(self._database.execute(query, (_ROW_BYTES, after, until)).fetchone()[0])

    def _write_metadata(self) -> None:
        self._database.execute("UPDATE facts SET json = ?", (msgspec.json.encode(self.metadata).decode(),))

    def _lock(self, lock: sqlite3.Connection) -> None:
        """SQLite's own lock works on every system, and ends with the process that holds it."""
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StateError(f"{self.folder} is in use by another streamod process") from None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, msgspec.MsgspecError) as error:
            raise StateError(f"{self.folder} cannot be used as a state folder: {error}") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            raise OSError(
                f"{self.folder} cannot be written: {error}. "
                "All that was acknowledged is in it; make room on the disk, or repair it, and start again"
            ) from None


def _connect(file: Path) -> sqlite3.Connection:
    return sqlite3.connect(file, timeout=0, isolation_level=None, check_same_thread=False)


def _packed(content: Batch | list[str]) -> tuple[str, bytes]:
    if isinstance(content, Batch):
        return state.RECORDS, zlib.compress(pack_batch(content), 1)
    return state.FLUSH, zlib.compress(msgspec.msgpack.encode(content), 1)


def _reads_back(message: str) -> bool:
    """JSON writes a number that is not finite as null, and one such latest message would stop every later start."""
    try:
        return "null" not in message or bool(msgspec.json.decode(message, type=Latest))
    except msgspec.ValidationError:
        return False


def _sync_folder(folder: Path) -> None:
    if os.name == "posix" and os.access(folder, os.R_OK):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
