"""The table of batched rules."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pytensor.graph.basic import Apply

from pymc_cc._graph.op_types import ByOpType
from pymc_cc._graph.rows import RowByRow
from pymc_cc._numerics import Array

Known = Sequence[Array | None]
"""For each input of a node, its value if that never changes."""

RULES = ByOpType()
"""An entry takes a node and its `Known` inputs. It returns a function, a `Rule`, or None."""


class Rule(NamedTuple):
    """How to compute a node on batched arrays.

    ``prepare`` holds, by position, a function to apply to an input first, such as a cast or a
    factorisation. It is kept apart so that it is not repeated while that input stays the same.
    """

    function: Callable
    prepare: Mapping[int, Callable] = {}

    def __call__(self, *inputs: Any) -> Any:
        prepared = [self.prepare[i](x) if i in self.prepare else x for i, x in enumerate(inputs)]
        return self.function(*prepared)


def batched_rule(node: Apply, known: Known | None = None) -> Rule:
    """Return the rule for a node. An op that has none runs row by row."""
    entry = RULES.get(node)
    found = None if entry is None else entry(node, known or [None] * len(node.inputs))
    if found is None:
        return Rule(RowByRow(node))
    return found if isinstance(found, Rule) else Rule(found)
