"""A name that a file lists, but uses in no row and no cost, is either an unused column or a slip of the pen."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

from dba_cli.formats.errors import suggestion


def family(name: str) -> str:
    """Remove a name's indices, so that x1, x2 and x(north) are of one family."""
    return re.sub(r"[\d_,]+|[(\[].*", "", name)


def first_slip(strays: Iterable[str], used: Collection[str], listed: Collection[str]) -> str | None:
    """Find a stray name that may be meant for a used column. `listed` are the columns that stand in the same list.

    Programs list every column, used or not. So a stray is harmless if the list already has all that it could mean.
    """
    complete: dict[str, bool] = defaultdict(lambda: True)
    for name in used:
        complete[family(name)] &= name in listed
    for name in strays:
        if (own := family(name)) not in complete:
            complete[own] = all(complete.values()) and not suggestion(name, used)
        if not complete[own]:
            return name
    return None
