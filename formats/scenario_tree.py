"""A multistage problem in the user's terms.

Its blocks are the subtrees under the root, but its scenarios are the leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dba_cli.formats.origin import Origin
from dba_cli.formats.problem import Problem, Stage
from dba_cli.formats.varying import Floats, Ints


class TreeLines(NamedTuple):
    """For each row or column of a block, its node there and its number in the core. Unnamed ones come last."""

    node: Ints
    core: Ints


class Shape(NamedTuple):
    """The subtrees of one group. Their nodes are listed stage by stage, and the top one's parent is −1."""

    stages: Ints
    parents: Ints
    probability: Floats  # of each subtree
    scenario: Ints  # subtree × node: the first scenario through it
    conditional: Floats  # subtree × node: its probability given the subtree
    rows: TreeLines
    columns: TreeLines

    def fits(self, group: Stage) -> bool:
        """Say whether a stored shape is a tree over the lines of this group."""
        nodes = np.arange(len(self.stages))
        return bool(
            self.scenario.shape == self.conditional.shape == (len(self.probability), len(self.parents))
            and self.scenario.shape == (group.count, len(nodes))
            and (self.parents < nodes).all()
            and len(self.rows.node) <= group.m
            and len(self.columns.node) <= group.n
            and all(np.isin(lines.node, nodes).all() for lines in (self.rows, self.columns))
        )

    def node_sums(self, values: Floats) -> Floats:
        """Add up a number for each column by nodes, and take the nodes' conditional probabilities out."""
        places = self.columns.node + len(self.stages) * np.arange(len(values))[:, None]
        sums = np.bincount(places.ravel(), values.ravel(), self.conditional.size).reshape(
            self.conditional.shape
        )
        return np.asarray(sums / np.where(self.conditional > 0, self.conditional, np.nan))


@dataclass(frozen=True, eq=False)
class ScenarioTree(Origin):
    shapes: list[Shape]
    row_names: list[str]  # of the core
    column_names: list[str]
    paths: Callable[[], Problem] | None  # makes a two-stage problem with a block for each path

    @cached_property
    def nodes(self) -> dict[str, np.ndarray]:
        """The root is node 0, and the nodes of each subtree follow. Scenarios count from 0."""
        parents, start = [np.array([-1])], 1
        for shape in self.shapes:
            firsts = start + len(shape.stages) * np.arange(len(shape.probability))[:, None]
            parents.append(np.where(shape.parents < 0, 0, firsts + shape.parents).ravel())
            start += shape.scenario.size
        total = sum(shape.probability.sum() for shape in self.shapes)
        return {
            "parent": np.concatenate(parents),
            "stage": self.by_node(
                0, [np.tile(shape.stages, len(shape.probability)) for shape in self.shapes]
            ),
            "probability": self.by_node(
                total, [shape.probability[:, None] * shape.conditional for shape in self.shapes]
            ),
            "scenario": self.by_node(0, [shape.scenario for shape in self.shapes]),
        }

    @staticmethod
    def by_node(root: float, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([[root], *(part.ravel() for part in parts)])

    @cached_property
    def ancestors(self) -> Ints:
        """Stage × scenario: the node that the scenario passes."""
        nodes = self.nodes
        leaves = np.flatnonzero(nodes["stage"] == nodes["stage"].max())
        levels = [leaves[np.argsort(nodes["scenario"][leaves])]]
        while levels[-1][0]:
            levels.append(nodes["parent"][levels[-1]])
        return np.array(levels[::-1])

    @property
    def leaves(self) -> int:
        return int(self.ancestors.shape[1])

    @property
    def probabilities(self) -> Floats:
        return self.nodes["probability"][self.ancestors[-1]]

    def table(self, is_row: bool, parts: list[Floats]) -> dict[str, Floats]:
        """Sort numbers of the blocks' lines by the core's names.

        Each name gets one for each node, or NaN in other stages.
        """
        names, start = self.row_names if is_row else self.column_names, 1
        table = np.full((len(names), len(self.nodes["stage"])), np.nan)
        for shape, part in zip(self.shapes, parts):
            node, core = shape.rows if is_row else shape.columns
            named = np.flatnonzero(core < len(names))
            table[core[named], start + node[named] + len(shape.stages) * np.arange(len(part))[:, None]] = (
                part[:, named]
            )
            start += shape.scenario.size
        return {name: own for name, own in zip(names, table) if not np.isnan(own).all()}

    def by_leaf(self, values: Floats) -> Floats:
        """Give each scenario the number of the one node on its path that has any."""
        return np.asarray(np.fmax.reduce(values[self.ancestors]))

    def subtree(self, number: int) -> tuple[Shape, int]:
        """Subtrees count from 1."""
        for shape in self.shapes:
            if number <= len(shape.probability):
                break
            number -= len(shape.probability)
        return shape, number - 1

    def locate(self, scenario: int | None, is_row: bool, index: int) -> tuple[int | None, str] | None:
        if scenario is None:
            return None
        shape, k = self.subtree(scenario)
        (node, core), names = (shape.rows, self.row_names) if is_row else (shape.columns, self.column_names)
        if index >= len(node):
            return int(shape.scenario[k, 0]) + 1, "a line of CVaR's model"
        return int(shape.scenario[k, node[index]]) + 1, names[core[index]] if core[index] < len(
            names
        ) else "a slack"


def tree_of(problem: Problem) -> ScenarioTree | None:
    return problem.origin if isinstance(problem.origin, ScenarioTree) else None
