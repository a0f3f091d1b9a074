"""The engine's answers as JSON lines, straight from their columns: the same bytes that their messages would give.

Each residual and estimate is a template, in which control characters stand for what changes from row to row. JSON has
none of its own but the line end. A template is made by encoding a message, so that its layout is stated only once.
"""

from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamod.engine.output import Answers, Lines, components
from streamod.formats.wire.encodings import JSON
from streamod.formats.wire.floats import MAX_CHARS, SPARE_CHARS, Bytes, store_word, write_float
from streamod.measurements.kind import MAX_COMPONENTS
from streamod.messages import Estimate, Message, Residual, Status
from streamod.numerics.jit import Floats, Integers, kernel

_NUMBER, _FLAG, _TIME = 1, 2, 3  # the marks; the first two are followed by a column
_FIRST_COLUMN = ord("0")
# The columns of a row's numbers.
_RESIDUAL, _SIGMA, _ACCEPTED, _STATE, _TRIANGLE, _BELIEF, _COLUMNS = np.cumsum(
    [0, MAX_COMPONENTS, MAX_COMPONENTS, 1, 6, 21, 2]
).tolist()
_TRUE, _FALSE = (int.from_bytes(word, "little") for word in (b"true", b"false"))
_TIME_CHARS = 32
_LOOSE, _RESIDUALS, _NEWS, _ESTIMATES = range(4)  # their order within a place and a row
_ABSENT = -1


class Text(NamedTuple):
    """In pieces, each of which answers the record at one place. Several may have the same."""

    content: Bytes
    places: Integers
    ends: Integers


class AnswerWriter:
    """It keeps its memory, since fresh pages would cost as much as the writing. A `Text` lasts until the next."""

    def __init__(self) -> None:
        self._content = np.zeros(0, np.uint8)
        self._numbers = np.zeros((0, _COLUMNS))

    def text(self, answers: Answers) -> Text:
        count = sum(len(places) for places, _ in answers.lines)
        if count > len(self._numbers):
            self._numbers = np.zeros((count, _COLUMNS))
        pieces = _Pieces()
        for place, messages in answers.loose:
            pieces.add_messages(messages, place, _ABSENT, _LOOSE)
        first = 0
        for own, lines in answers.lines:
            _add_lines(pieces, self._numbers[first : first + len(own)], np.array(own), first, lines)
            first += len(own)
        places, rows, kinds = pieces.in_order()
        templates = list(pieces.templates)
        starts = np.cumsum([0, *map(len, templates)])
        room = np.array([len(each) + MAX_CHARS * each.count(_NUMBER) for each in templates], np.int64)[kinds].sum()
        self._content = with_room(self._content, room + _TIME_CHARS * len(kinds) + SPARE_CHARS)
        ends = np.zeros(len(kinds), np.int64)
        marked = np.frombuffer(b"".join(templates), np.uint8)
        size = _fill(marked, starts, kinds, rows, self._numbers, *_times(answers), self._content, ends)
        return Text(self._content[:size], places, ends)

    def in_order(self, text: Text) -> Bytes:
        """The content of a text whose pieces are not yet in the order of their places."""
        self._content = with_room(self._content, len(text.content))
        _gather(text.content, text.ends, np.argsort(text.places, kind="stable"), self._content)
        return self._content[: len(text.content)]


def with_room(memory: Bytes, size: int) -> Bytes:
    """The same, unless it is too small."""
    return memory if len(memory) >= size else np.empty(size + size // 4, np.uint8)


class _Pieces:
    """Each has a place, a row, a rank within those, and the number of its template."""

    def __init__(self) -> None:
        self.templates: dict[bytes, int] = {}
        self._many = [np.zeros((4, 0), np.int64)]
        self._single: list[tuple[int, int, int, int]] = []

    def number(self, template: bytes) -> int:
        return self.templates.setdefault(template, len(self.templates))

    def add(self, places: Integers, rows: Integers, rank: int, templates: Integers) -> None:
        self._many.append(np.array([places, rows, np.full(len(rows), rank), templates]))

    def add_messages(self, messages: list[Message], place: int, row: int, rank: int) -> None:
        self._single.append((place, row, rank, self.number(JSON.encode_stream(messages))))

    def in_order(self) -> tuple[Integers, Integers, Integers]:
        """The places, the rows and the templates."""
        places, rows, ranks, templates = np.hstack([np.array(self._single, np.int64).reshape(-1, 4).T, *self._many])
        order = np.argsort((places << 32) + 4 * rows + ranks, kind="stable")
        return places[order], rows[order], templates[order]


def _add_lines(pieces: _Pieces, numbers: Floats, places: Integers, first: int, lines: Lines) -> None:
    size = lines.residuals.shape[1]
    numbers[:, _RESIDUAL : _RESIDUAL + size] = lines.residuals
    numbers[:, _SIGMA : _SIGMA + size] = lines.sigmas
    numbers[:, _ACCEPTED] = lines.accepted
    numbers[:, _STATE:_TRIANGLE] = lines.states
    numbers[:, _TRIANGLE:_BELIEF] = lines.triangles

    residuals = [_residual(each.object, each.type, each.observer, len(each.sigmas)) for each in lines.sensors]
    rows = np.flatnonzero(lines.has_residual)
    pieces.add(
        places[rows], first + rows, _RESIDUALS, np.array(list(map(pieces.number, residuals)))[lines.channels[rows]]
    )

    for row, news in lines.news.items():
        pieces.add_messages(news, places[row], first + row, _NEWS)

    beliefs, counts = zip(*((belief, len(list(run))) for belief, run in groupby(lines.beliefs)), strict=True)
    statuses, *probabilities = zip(*beliefs, strict=True)
    numbers[:, _BELIEF:] = np.repeat(np.transpose(probabilities), counts, axis=0)
    by_status = {
        status: [pieces.number(_estimate(sensor.object, status)) for sensor in lines.sensors]
        for status in set(statuses)
    }
    estimates = np.array([by_status[status] for status in statuses])  # [run, channel]
    runs = np.repeat(np.arange(len(counts)), counts)
    rows = np.flatnonzero(lines.has_estimate)
    pieces.add(places[rows], first + rows, _ESTIMATES, estimates[runs[rows], lines.channels[rows]])


def _times(answers: Answers) -> tuple[Bytes, Integers]:
    """The distinct times [time, character], which end in zeros; and each row's among them."""
    times_ns = np.concatenate([np.zeros(0, np.int64), *(lines.times_ns for _, lines in answers.lines)])
    distinct_ns, epochs = np.unique(times_ns, return_inverse=True)
    texts = answers.lines[0][1].clock.format_all(distinct_ns.tolist()) if answers.lines else []
    return np.array(texts, f"S{_TIME_CHARS}").view(np.uint8).reshape(-1, _TIME_CHARS), epochs


def _marks(mark: int, first: int, count: int = 1) -> list[Any]:
    return [msgspec.Raw(bytes([mark, _FIRST_COLUMN + column])) for column in range(first, first + count)]


_TIME_MARK: Any = msgspec.Raw(b'"%c"' % _TIME)


@lru_cache(maxsize=2**16)
def _residual(name: str, type_: str, observer: str | None, size: int) -> bytes:
    value, sigma = (_marks(_NUMBER, first, size)[components(size)] for first in (_RESIDUAL, _SIGMA))
    return JSON.encode_stream([Residual(name, _TIME_MARK, type_, observer, value, sigma, *_marks(_FLAG, _ACCEPTED))])


@lru_cache(maxsize=2**16)
def _estimate(name: str, status: Status) -> bytes:
    state, triangle = _marks(_NUMBER, _STATE, 6), _marks(_NUMBER, _TRIANGLE, 21)
    belief = _marks(_NUMBER, _BELIEF, 2)
    return JSON.encode_stream([Estimate(name, _TIME_MARK, "GCRF", state[:3], state[3:], triangle, status, *belief)])


@kernel
def _fill(
    marked: Bytes,
    starts: Integers,
    templates: Integers,
    rows: Integers,
    numbers: Floats,
    times: Bytes,
    epochs: Integers,
    text: Bytes,
    ends: Integers,
) -> int:
    """Template k is `marked[starts[k] : starts[k + 1]]`. Returns the length of the text."""
    at = 0
    for piece, row in enumerate(rows):
        place, end = starts[templates[piece]], starts[templates[piece] + 1]
        while place < end:
            mark = marked[np.uint64(place)]  # an unsigned index needs no test for counting from the end
            place += 1
            if mark > _TIME:
                text[np.uint64(at)] = mark
                at += 1
            elif mark == _TIME:
                for character in times[epochs[row]]:
                    text[np.uint64(at)] = character
                    at += character != 0
            else:
                value = numbers[row, marked[place] - _FIRST_COLUMN]
                place += 1
                if mark == _NUMBER:
                    at = write_float(value, text, at)
                else:
                    store_word(text, at, _TRUE if value else _FALSE)
                    at += 4 if value else 5
        ends[piece] = at
    return at


@kernel
def _gather(content: Bytes, ends: Integers, order: Integers, text: Bytes) -> None:
    at = 0
    for piece in order:
        source = content[ends[piece - 1] if piece else 0 : ends[piece]]
        target = text[at:]
        for k in range(len(source)):
            target[k] = source[k]
        at += len(source)
