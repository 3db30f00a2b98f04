"""What Python programs hand to `first_stage` and `blocks`."""

import numpy as np
import pytest

from dba_cli import InputError, Problem, Prox, blocks, first_stage, solve
from tests.checker import close

ORDER = {"c": [3, 0], "B": [[1]], "B_bar": [[1, -1]], "b": [[2], [6]], "probability": [0.5, 0.5]}


def ordering(**changes):
    return Problem(first_stage([1]), blocks(**(ORDER | changes)))


def test_percentages_are_weights_with_a_warning():
    with pytest.warns(UserWarning, match="total 100"):
        result = solve(ordering(probability=[50, 50]))
    assert close(result.objective, 6) and "total 100" in result.warnings[0]
    assert not solve(ordering(probability=[1, 1])).warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"c": np.ma.array([3, 0], mask=[1, 0])}, "c has masked"),
        ({"b": [np.ma.array([2], mask=[1]), [6]]}, "b has masked"),
        ({"B_bar": np.ma.array([[1, -1]], mask=[[0, 1]])}, "masked"),
        ({"probability": np.ma.array([0.5, 0.5], mask=[0, 1])}, "masked"),
        ({"b": [[2], [6, 1]]}, "differ in length"),
        ({"B": [[1], [1, 2]]}, "differ in length"),
        ({"B_bar": [[[1, -1]], [[1, -1], [1]]]}, "differ in length"),
        ({"Q": [[1, 0], [1]]}, "differ in length"),
        ({"c": ["three", 0]}, "no array of real numbers"),
        ({"c": [3j, 0]}, "complex"),
        ({"theta": Prox(lambda x: np.zeros(len(x)), lambda x, step: x[:, :1])}, "Prox.prox returned"),
        ({"theta": Prox(lambda x: 0 * x, lambda x, step: x)}, "Prox.value returned"),
    ],
)
def test_bad_arrays(changes, words):
    with pytest.raises(InputError, match=words):
        solve(ordering(**changes))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("kind", [np.matrix, np.ma.array])
def test_other_kinds_of_array(kind):
    first = first_stage(kind([1]), kind([[1]]), kind([4]))
    assert close(
        solve(Problem(first, blocks(**{key: kind(value) for key, value in ORDER.items()}))).objective, 7
    )
