"""The fields of many lines at once, as arrays. No field becomes a Python string unless it is a name that is kept."""

import numpy as np
from numpy.typing import NDArray

from dba_cli.formats.varying import Floats, Ints, Mask

Words = NDArray[np.uint64]  # a row for each field: its bytes, eight to a word, filled up with zeros
LONGEST = 256  # bytes in a field
_KEPT_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
_MULTIPLIERS = np.random.default_rng(0).integers(1 << 62, size=LONGEST // 8).astype(np.uint64) << 1 | 1


class Unusual(Exception):
    """The text needs a reader that goes line by line."""


def require(condition: object) -> None:
    if not condition:
        raise Unusual


class Lines:
    """Lines without the empty ones. `first` has the number of each line's first field."""

    def __init__(self, text: str) -> None:
        """The text must begin with a line break."""
        data = (text + " " * (LONGEST + 8)).encode("ascii")
        codes = np.frombuffer(data, np.uint8)
        blank, breaks = codes <= ord(" "), np.flatnonzero(codes == ord("\n"))
        require(np.count_nonzero(codes < ord(" ")) == len(breaks) + data.count(b"\t"))
        edges = np.flatnonzero(blank[:-1] != blank[1:])
        self._starts, self._sizes = edges[::2] + 1, edges[1::2] - edges[::2]
        self._eight_bytes = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
        self.first = np.searchsorted(self._starts, breaks)
        self.lengths = np.diff(self.first, append=len(self._starts))
        self.keep(self.lengths > 0)

    def keep(self, lines: Mask) -> None:
        self.first, self.lengths = self.first[lines], self.lengths[lines]

    def words(self, fields: Ints) -> Words:
        starts, sizes = self._starts[fields], self._sizes[fields]
        require((longest := sizes.max(initial=1)) <= LONGEST)
        words = np.empty((len(starts), -(-longest // 8)), np.uint64)
        for k in range(words.shape[1]):
            words[:, k] = self._eight_bytes[starts + 8 * k] & _KEPT_BYTES.take(sizes - 8 * k, mode="clip")
        return words

    def numbers(self, fields: Ints) -> Floats:
        """Models repeat their numbers, so most are looked up among those that are converted."""
        words, own = self.words(fields), np.arange(len(fields))
        slots, table = _slots(words, 16), np.empty(1 << 16, np.int64)
        table[slots] = own
        twin = np.where(equal(words, words[table[slots]]), table[slots], own)
        converted, values = np.flatnonzero(twin == own), np.empty(len(fields))
        require(b"_" not in (text := _as_bytes(words[converted])).tobytes())
        values[converted] = np.fromiter(map(float, text.tolist()), float, len(converted))
        require(not np.isnan(values[converted]).any())
        return values[twin]


def _as_bytes(words: Words) -> NDArray[np.bytes_]:
    return words.view(f"S{8 * words.shape[1]}")[:, 0]


def _slots(words: Words, bits: int) -> Ints:
    state = words @ _MULTIPLIERS[: words.shape[1]] if words.shape[1] > 1 else words[:, 0] * _MULTIPLIERS[0]
    return (((state ^ state >> 32) * _MULTIPLIERS[1]) >> 64 - bits).view(np.int64)


def widened(words: Words, width: int) -> Words:
    return words if words.shape[1] >= width else np.pad(words, ((0, 0), (0, width - words.shape[1])))


def equal(left: Words, right: Words) -> Mask:
    left, right = widened(left, right.shape[1]), widened(right, left.shape[1])
    same = left[:, 0] == right[:, 0]
    for k in range(1, left.shape[1]):
        same &= left[:, k] == right[:, k]
    return np.asarray(same)


def words_of(*names: str) -> Words:
    width = -(-max(map(len, names)) // 8)
    return np.array(names, f"S{8 * width}").view(np.uint64).reshape(len(names), width)


def texts(words: Words) -> list[str]:
    return b"\n".join(_as_bytes(words).tolist()).decode().split("\n") if len(words) else []


class NameTable:
    """Finds the numbers of names: a hash table in which a name that meets another takes the next slot."""

    def __init__(self, names: Words) -> None:
        self.names, self.bits = names, len(names).bit_length() + 2
        self.table = np.full(1 << self.bits, -1, np.int32)
        waiting, slots = np.arange(len(names)), _slots(names, self.bits)
        while len(waiting):
            free = self.table[slots] < 0
            self.table[slots[free]] = waiting[free]
            lost = np.flatnonzero(self.table[slots] != waiting)
            require(not equal(names[waiting[lost]], names[self.table[slots[lost]]]).any())
            waiting, slots = waiting[lost], (slots[lost] + 1) % len(self.table)

    def find(self, words: Words) -> Ints:
        """All of them must be known."""
        slots = _slots(words, self.bits)
        found, waiting = self.table[slots].astype(np.int64), np.arange(len(words))
        while len(waiting):
            require(found[waiting].min() >= 0)
            waiting = waiting[~equal(words[waiting], self.names[found[waiting]])]
            slots[waiting] = (slots[waiting] + 1) % len(self.table)
            found[waiting] = self.table[slots[waiting]]
        return found
