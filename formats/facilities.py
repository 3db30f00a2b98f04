"""The data of facility location, which a problem keeps for rounding and for changing its relaxation."""

from dataclasses import dataclass

import numpy as np

from dba_cli.formats.varying import Floats


@dataclass(frozen=True, eq=False)
class Facilities:
    """Serving the share s of customer j from facility i costs serving[j, i]·s + ½ quadratic[j, i]·s²."""

    opening: Floats
    serving: Floats
    quadratic: Floats | None = None
    relaxation: str = "dnn"
    constrained: bool = False  # whether there are side constraints
    known: float | None = None  # the cost in a neighbouring file
    proved: bool = False  # whether that is the optimum

    def openness(self, x: Floats) -> Floats:
        """u, from the first stage's columns."""
        return x if self.relaxation == "lp" else x[1 : 1 + len(self.opening)] / np.sqrt(2)
