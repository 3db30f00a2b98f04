"""Products on the user's own data, together with the size of their terms."""

from dba_cli.solver.kernels.lanes import inlined, item
from dba_cli.solver.kernels.records import Array, Field


@inlined
def add_products(
    first: int, last: int, me: int, rows: Array, columns: Array, entries: Field, vectors: Array, sums: Array
) -> None:
    """sums[0, s] += Mₛvₛ and sums[1, s] += |Mₛ||vₛ|. A single vector serves all scenarios."""
    for s in range(sums.shape[1]):
        vector, varying, value, size = (
            vectors[min(s, len(vectors) - 1)],
            entries.table[s],
            sums[0, s],
            sums[1, s],
        )
        for p in range(len(rows)):
            slot = entries.slot[p]
            term = (entries.base[p] if slot < 0 else item(varying, slot)) * vector[columns[p]]
            value[rows[p]] += term
            size[rows[p]] += abs(term)
