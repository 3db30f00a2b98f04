"""A checksum of a problem's numbers, by which a checkpoint knows its own problem."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

import numpy as np
import scipy.sparse as sp

from dba_cli.formats.flat.program import FlatModel
from dba_cli.formats.smps import StochasticModel
from dba_cli.formats.smps.listing import listing_of
from dba_cli.instances import Instance
from dba_cli.read_options import ReadOptions

# These fields say where or how something was written, and not what the problem is.
_INCIDENTAL = frozenset(
    (
        "source",
        "title",
        "name",
        "label",
        "labels",
        "line",
        "lines",
        "row_lines",
        "warnings",
        "known",
        "proved",
        "marked_by",
    )
)


def _parts(value: object) -> Iterator[bytes]:
    if sp.issparse(value):
        matrix = sp.csr_array(value)
        yield from _parts([matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)])
    elif isinstance(value, np.ndarray):
        yield repr(value.shape).encode() + value.tobytes()
    elif is_dataclass(value):
        yield from _parts([getattr(value, own.name) for own in fields(value) if own.name not in _INCIDENTAL])
    elif isinstance(value, list | tuple) and not all(isinstance(item, str) for item in value):
        for item in value:
            yield from _parts(item)
    else:
        yield repr(value).encode()


def fingerprint(instance: Instance, options: ReadOptions, integer: bool) -> str:
    """It is taken before the scenarios are listed or shared out, so it is the same for any number of ranks."""
    data: object = instance
    if isinstance(instance, StochasticModel):
        data = listing_of(instance.core), instance.periods, instance.distribution
    elif isinstance(instance, FlatModel):
        data = instance.program, instance.sense, instance.constant
    sample = options.drawing if options.sample else None
    derived = options.quad, options.quad_style, options.cvar, options.risk_weight, options.relaxation
    digest = hashlib.sha256()
    for part in _parts([data, sample, derived, integer]):
        digest.update(part)
    return digest.hexdigest()[:32]
