"""Names such as flow[north,3] for arrays of variables. There may be millions, so each is made when it is asked for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dba_cli.formats.varying import Ints


class IndexedNames(Sequence[str]):
    def __init__(self, arrays: list[tuple[str, list[Any]]], kept: Ints | None = None, order: int = 1) -> None:
        """Each array has a name and the labels along its axes. `order` is 1 if the last runs fastest, or else −1."""
        self.arrays, self.order = arrays, order
        self.starts = np.cumsum([0, *(prod(map(len, axes)) for _, axes in arrays)])
        self.kept = np.arange(self.starts[-1]) if kept is None else kept

    def __len__(self) -> int:
        return len(self.kept)

    def __getitem__(self, k: Any) -> Any:
        number = int(np.searchsorted(self.starts, self.kept[k], "right")) - 1
        name, axes = self.arrays[number]
        place = np.unravel_index(
            self.kept[k] - self.starts[number], list(map(len, axes)), "C" if self.order > 0 else "F"
        )
        return _indexed(name, [str(axis[i]) for axis, i in zip(axes, place)])

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    @cached_property
    def _listed(self) -> list[str]:
        names = [
            _indexed(name, labels[:: self.order])
            for name, axes in self.arrays
            for labels in product(*(list(map(str, axis)) for axis in axes[:: self.order]))
        ]
        return list(map(names.__getitem__, self.kept.tolist()))


def _indexed(name: str, labels: Sequence[str]) -> str:
    return f"{name}[{','.join(labels)}]" if labels else name


def distinct_names(names: list[str]) -> list[str]:
    """Several variables may have one name. Those get their place too."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}#{k}" for k, name in enumerate(names)]
