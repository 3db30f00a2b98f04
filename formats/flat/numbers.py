"""What the SDPA and CBF readers share: lines of numbers that know where they stand, and symmetric matrices."""

from typing import Any

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.files import parse_number
from dba_cli.formats.machine import usable_memory
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.varying import Floats, Ints, Mask

BYTES_PER_LINE = 400  # for a row or a column with its name


class NumberLines:
    def __init__(self, source: Source, text: str) -> None:
        """`text` is the source's, with the same lines but without comments."""
        split = enumerate(map(str.split, text.split("\n")), source.first_line)
        self.source, self.lines, self.at = source, [line for line in split if line[1]], 0
        self._origins = [source.first_line]  # the line of each item that was taken last

    @property
    def ended(self) -> bool:
        return self.at == len(self.lines)

    def error(self, cause: str, remedy: str = "", item: int = -1) -> InputError:
        return self.source.error(self._origins[item], cause, remedy)

    def words(self, what: str) -> list[str]:
        if self.ended:
            raise self.error(f"the file ends before {what}", "It may be cut short.")
        (number, words), self.at = self.lines[self.at], self.at + 1
        self._origins = [number]
        return words

    def number(self, word: str) -> float:
        try:
            return parse_number(word)
        except ValueError as error:
            raise self.error(str(error)) from None

    def counts(self, size: int, what: str) -> list[int]:
        words = self.words(what)
        if len(words) != size or not all(
            word.isascii() and word.isdigit() and len(word) < 16 for word in words
        ):
            raise self.error(f"expected {what} here")
        return list(map(int, words))

    def count(self, what: str) -> int:
        return self.counts(1, what)[0]

    def run(self, count: int, what: str) -> Floats:
        """Numbers that may go on over several lines."""
        values, origins = list[float](), list[int]()
        while len(values) < count:
            values += map(self.number, words := self.words(what))
            origins += self._origins * len(words)
        if len(values) > count:
            raise self.error(
                f"{what} should be {count:,} numbers, but with this line they are {len(values):,}"
            )
        self._origins = origins or self._origins
        return np.array(values)

    def table(self, count: int | None, width: int, form: str) -> Floats:
        """This many lines of one width, or all that are left."""
        rows, origins = [], []
        for _ in range(len(self.lines) - self.at if count is None else count):
            if len(words := self.words("the last entry of this section")) != width:
                raise self.error(form)
            rows.append(list(map(self.number, words)))
            origins += self._origins
        self._origins = origins or self._origins
        return np.array(rows).reshape(-1, width)

    def require(self, holds: Mask, cause: str) -> None:
        """Of each item that was taken last."""
        if not holds.all():
            raise self.error(cause, item=int(holds.argmin()))

    def require_room(self, lines: float) -> None:
        if lines * BYTES_PER_LINE > usable_memory():
            raise self.error(f"these sizes make {lines:.3g} rows and columns, which do not fit in memory")

    def require_distinct(self, keys: Ints, cause: str) -> None:
        first = np.zeros(len(keys), bool)
        first[np.unique(keys, return_index=True)[1]] = True
        self.require(first, cause)

    def index(self, values: Floats, what: str, low: int, high: Any) -> Ints:
        fits = (values == values.round()) & (low <= values) & (values <= high)
        if not fits.all():
            k = int(fits.argmin())
            span = f"from {low} to {np.broadcast_to(high, len(values))[k]}"
            raise self.error(f"there is no {what} {values[k]:g}: they are numbered {span}", item=k)
        return values.astype(np.int64)


class Triangles:
    """Symmetric matrices in one vector, each as `svec` has it. A diagonal one has only its diagonal there."""

    def __init__(self, order: Ints, diagonal: Mask | None = None) -> None:
        self.order, self.diagonal = order, np.zeros(len(order), bool) if diagonal is None else diagonal
        lengths = np.where(self.diagonal, order, order * (order + 1) // 2)
        self.start, self.size = np.cumsum(lengths) - lengths, int(lengths.sum())
        self.owner = np.repeat(np.arange(len(order)), lengths)
        places = [np.diag_indices(k) if flat else np.triu_indices(k) for k, flat in zip(order, self.diagonal)]
        self.i, self.j = np.hstack([np.zeros((2, 0), np.int64), *places])
        self.factor = np.where(self.i == self.j, 1.0, np.sqrt(2))

    def place(self, matrix: Ints, i: Ints, j: Ints) -> Ints:
        low, high = np.minimum(i, j), np.maximum(i, j)
        within = low * self.order[matrix] - low * (low + 1) // 2 + high
        return self.start[matrix] + np.where(self.diagonal[matrix], i, within)

    def names(self, letter: str, base: int) -> list[str]:
        listed = zip(*((part + base).tolist() for part in (self.owner, self.i, self.j)))
        return [f"{letter}{k}[{i},{j}]" for k, i, j in listed]
