"""Reading with pysmps. It misreads some files without a word, so its data is used only where ours agrees."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.probabilities import checked_probabilities
from dba_cli.formats.smps import StochasticModel, read_model
from dba_cli.formats.smps.core import OBJECTIVE, Core
from dba_cli.formats.smps.distribution import Continuous, Discrete, Law, RandomEntry
from dba_cli.formats.smps.lines import Source
from dba_cli.formats.smps.locate import sources

_REMEDY = "Leave out --reader pysmps."
_UNKNOWN_WORDS = (
    "OBJSENSE", "OBJNAME", "RANGES", "QUADOBJ", "QMATRIX", "QSECTION", "CSECTION", "SCENARIOS", "ADD", "MULTIPLY",
    "LINTR", "LOGNORM",
)  # fmt: skip
_UNKNOWN_BOUNDS = ("MI", "BV", "LI", "UI")
_LAWS = {"N": "NORMAL", "U": "UNIFORM", "B": "BETA", "G": "GAMMA", "LN": "LOGNORM"}
DENSE_LIMIT = 20_000_000


def read_with_pysmps(paths: Sequence[Path], normalize: bool | None = None) -> StochasticModel:
    ours, texts = read_model(paths, normalize), sources(paths)
    for source in texts:
        _refuse_known_gaps(source)
    if len(ours.core.kinds) * len(ours.core.columns) > DENSE_LIMIT:
        raise InputError(
            "pysmps builds a dense matrix, and this core is too large", texts[0].path, remedy=_REMEDY
        )
    data = _load(texts)
    try:
        core, factors = _core(data, ours), _factors(data, ours, normalize)
    except (LookupError, ValueError) as error:
        raise InputError(f"pysmps would misread this instance: {error}", paths[0], remedy=_REMEDY) from None
    return StochasticModel(
        ours.name, core, ours.periods, replace(ours.distribution, factors=factors), ours.stoch
    )


def _refuse_known_gaps(source: Source) -> None:
    section, block = "", None
    for number, line in enumerate(source.lines(), source.first_line):
        words, gap = line.upper().split(), None
        if not words or line[0] == "*":
            continue
        if not line[0].isspace():
            section = words[0]
            keywords = words if section in ("INDEP", "BLOCKS") else words[:1]
            gap = next((f"does not understand {word}" for word in keywords if word in _UNKNOWN_WORDS), None)
        elif section == "BOUNDS" and words[0] in _UNKNOWN_BOUNDS:
            gap = f"ignores {words[0]} bounds"
        elif section == "BLOCKS" and words[0] == "BL":
            gap = "mixes up the outcomes of different blocks" if block not in (None, words[1]) else None
            block = words[1]
        elif section == "BLOCKS" and len(words) == 5:
            gap = "drops the second pair of a BLOCKS line"
        if gap:
            raise source.error(number, f"pysmps {gap}", _REMEDY)


def _load(texts: list[Source]) -> dict[str, Any]:
    from pysmps import smps_loader

    # It keeps outcomes in class attributes, which would carry over from the last file.
    smps_loader.Block.probabilities, smps_loader.Block.cases = [], []
    with tempfile.TemporaryDirectory() as folder:
        for source, extension in zip(texts, (".cor", ".tim", ".sto")):
            Path(folder, f"instance{extension}").write_text(source.text, errors="replace")
        try:
            return dict(smps_loader.load_smps(str(Path(folder, "instance"))))
        except AssertionError:
            cause = "it needs the same problem name in all three files"
        except Exception as error:  # it raises bare exceptions
            cause = f"{type(error).__name__}: {error}"
    raise InputError(f"pysmps cannot read this instance: {cause}", texts[0].path, remedy=_REMEDY)


def _agree(what: str, theirs: Any, ours: Any) -> None:
    if not np.array_equal(theirs, ours):
        raise ValueError(f"it gets other {what}")


def _core(data: dict[str, Any], ours: StochasticModel) -> Core:
    core, periods = ours.core, list(ours.periods.names)
    m, n = len(core.kinds), len(core.columns)
    _agree(
        "rows",
        data["constraints"],
        list(zip(core.row_names, (periods[p] for p in ours.periods.of_row), core.kinds)),
    )
    _agree(
        "columns",
        [v[:2] for v in data["variables"]],
        list(zip(core.columns, (periods[p] for p in ours.periods.of_column))),
    )
    matrix, expected = np.vstack([data["A"], data["c"]]), np.zeros((m + 1, n))  # the objective is row -1
    for place, (value, _) in core.entries.items():
        expected[place] = value
    _agree("coefficients", matrix, expected)
    rhs = next(iter(data["rhs"].values()), np.zeros(m))
    bounds = next(iter(data["bounds"].values()), {"LO": np.zeros(n), "UP": np.full(n, np.inf)})
    _agree("right-hand sides", rhs, [core.rhs.get(i, 0.0) for i in range(m)])
    _agree("lower bounds", bounds["LO"], [core.lower.get(j, 0.0) for j in range(n)])
    _agree("upper bounds", bounds["UP"], [core.upper.get(j, np.inf) for j in range(n)])
    return replace(
        core,
        entries={place: (float(matrix[place]), line) for place, (_, line) in core.entries.items()},
        rhs=dict(enumerate(rhs.tolist())),
        lower=dict(enumerate(bounds["LO"].tolist())),
        upper=dict(enumerate(bounds["UP"].tolist())),
    )


def _place(target: RandomEntry) -> tuple[int, int]:
    """pysmps's key: -1 for the objective and for the right-hand side."""
    if target.kind not in ("matrix", "cost", "rhs"):
        raise ValueError(f"it has no random {target.kind} values")
    return OBJECTIVE if target.kind == "cost" else target.row, target.column


def _factors(
    data: dict[str, Any], ours: StochasticModel, normalize: bool | None
) -> list[Discrete | Continuous]:
    factors: list[Discrete | Continuous] = []
    for factor in ours.distribution.factors:
        places = [_place(ours.distribution.targets[target]) for target in factor.targets]
        if isinstance(factor, Continuous):
            found = data["independent_variables"][places[0]]["distrib"]
            law = Law(_LAWS[found["type"].split("(")[0]], *found["parameters"].values())
            _agree("distributions", [law], factor.laws)
            factors.append(replace(factor, laws=(law,)))
            continue
        if places[0] in data["independent_variables"]:
            pairs = np.array(data["independent_variables"][places[0]]["distrib"])
            values, probability = pairs[:, :1], pairs[:, 1]
        else:
            (block,) = data["blocks"].values()
            values = np.array([_outcome(case, places) for case in block.cases])
            probability = np.array(block.probabilities)
        probability = checked_probabilities(probability, normalize)[0]
        _agree("outcomes", values, factor.values)
        _agree("probabilities", probability, factor.probability)
        factors.append(replace(factor, values=values, probability=probability))
    return factors


def _outcome(case: dict[str, Any], places: list[tuple[int, int]]) -> list[float]:
    rhs = {row: value for values in case["b"].values() for row, value in values.items()}
    return [case["c"][j] if i < 0 else rhs[i] if j < 0 else case["A"][i, j] for i, j in places]
