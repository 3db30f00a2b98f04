"""The one rule for probabilities that do not total 1."""

from dataclasses import replace

import numpy as np

from dba_cli.formats.errors import InputError
from dba_cli.formats.problem import Problem
from dba_cli.formats.scenario_tree import tree_of
from dba_cli.formats.varying import Floats

SLACK = 0.01  # by which rounding may move the total
NOISE = 1e-7  # a total that is off by less goes unmentioned


def are_rounded(probability: Floats) -> bool:
    """Say whether rounding explains the total. Equal shares, such as six times 0.17, may miss 1 by more."""
    share = 1 / len(probability)
    equal = any((probability == round(share, digits)).all() for digits in range(2, 8) if share >= 10**-digits)
    return equal or abs(float(probability.sum()) - 1) <= SLACK + 1e-12


def checked_probabilities(
    probability: Floats, normalize: bool | None, subject: str = "the probabilities"
) -> tuple[Floats, list[str]]:
    """Return the probabilities to use, and a warning if their total is not 1.

    By default only rounded ones are rescaled. `normalize` rescales any total, or with False none.
    """
    total = float(probability.sum())
    text = f"{subject} total {total:.8g}"
    if not 0 < total < np.inf or not (normalize or are_rounded(probability)):
        raise InputError(f"{text}, not 1", remedy="Correct them, or pass --normalize to rescale them.")
    if normalize is False:
        return probability, [f"{text}; they are used as written"] if abs(total - 1) > NOISE else []
    if abs(total - 1) <= 1e-12:  # The sum's own rounding should not change the user's numbers.
        return probability, []
    return probability / total, [f"{text}; they are rescaled"] if abs(total - 1) > NOISE else []


def with_checked_weights(problem: Problem, normalize: bool | None) -> Problem:
    """Apply the rule to a stored problem or one from arrays, whose blocks may also have any other weights."""
    weights = np.concatenate([group.probability for group in problem.groups])
    total = float(weights.sum())
    if abs(total - 1) <= NOISE or (weights == 1).all():  # The second is a plain sum, as in facility location.
        return problem
    warnings = tuple(text for text in problem.warnings if "probabilities" not in text)
    if normalize is False or not (total > 0 and (normalize or are_rounded(weights))):
        text = f"the probabilities total {total:.8g}, not 1; they are used as weights"
        return replace(problem, warnings=(*warnings, text))
    text = f"the probabilities total {total:.8g}; they are rescaled"
    return replace(_divided(problem, total), warnings=(*warnings, text))


def _divided(problem: Problem, total: float) -> Problem:
    if tree := tree_of(problem):
        shapes = [shape._replace(probability=shape.probability / total) for shape in tree.shapes]
        paths = tree.paths
        problem = replace(
            problem, origin=replace(tree, shapes=shapes, paths=paths and (lambda: _divided(paths(), total)))
        )
    return replace(
        problem, groups=tuple(replace(g, probability=g.probability / total) for g in problem.groups)
    )
