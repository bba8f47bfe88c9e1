"""Which values can a ``pm.Potential`` take, and do they make it a constraint?"""

from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Switch
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.basic import BernoulliRV
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_cc._graph import rebuild
from pymc_cc._model.reading.variables import StartingValues

UNDERFLOW = -700.0  # the log of about the smallest probability that a float can hold
BEYOND_ANY_DATA = -1e9  # a log likelihood or a log Jacobian of real data is above this
_MAX_VALUES = 4  # enough for a constraint and the arithmetic that spells it
_MAX_MODELS = 32  # values of an index under which a Potential is evaluated
_REARRANGING = (
    AdvancedSubtensor,
    Alloc,
    CheckAndRaise,
    DimShuffle,
    Reshape,
    SpecifyShape,
    Subtensor,
)

FewValues = frozenset[float] | None
"""The few values that the elements of a variable can take, or None if they are many."""


def _few(values: Any) -> FewValues:
    found = frozenset(np.unique(np.asarray(list(values), float)).tolist())
    return found if len(found) <= _MAX_VALUES else None


def _stands_for_minus_infinity(x: float) -> bool:
    """A round number such as -1e6 or -9999 stands for it; a computed one like -895.3 does not."""
    is_round = any(float(f"{y:.1e}") == y for y in (x, x - 1))
    return x <= BEYOND_ANY_DATA or (x < UNDERFLOW and is_round)


def only_rules_out(values: FewValues) -> bool:
    """Tell whether the values are zero, where a constraint holds, and minus infinity."""
    if values is None or 0 not in values:
        return False
    return all(x == 0 or _stands_for_minus_infinity(x) for x in values)


@np.errstate(all="ignore")
def _values_of(op: Any, inputs: list[FewValues]) -> FewValues:
    if isinstance(op, _REARRANGING):
        return inputs[0]
    if isinstance(op, Sum):
        return inputs[0] if only_rules_out(inputs[0]) else None
    is_switch = isinstance(op, Elemwise) and isinstance(op.scalar_op, Switch)
    inputs = (
        inputs[1:] if is_switch or (isinstance(op, Join) and not hasattr(op, "axis")) else inputs
    )
    known = [values for values in inputs if values is not None]
    if len(known) < len(inputs):
        return None
    if is_switch or isinstance(op, Join | MakeVector):
        return _few(frozenset().union(*known))
    if isinstance(op, Elemwise) and op.scalar_op.nout == 1 and len(known) <= 6:
        return _few(op.scalar_op.impl(*map(np.float64, case)) for case in product(*known))
    return None


def possible_values(potential: Variable, model: Any) -> FewValues:
    """Follow the constants and the truth values through a Potential's graph."""
    found: dict[Variable, FewValues] = {}

    def values_of(x: Variable) -> FewValues:
        is_indicator = x.owner is not None and isinstance(x.owner.op, BernoulliRV)
        if is_indicator or getattr(x.type, "dtype", None) == "bool":
            return frozenset({0.0, 1.0})
        if isinstance(x, Constant) and isinstance(x.data, np.ndarray):
            return _few(np.unique(x.data)[: _MAX_VALUES + 1])
        return found.get(x)

    for node in toposort([potential], blockers=model.basic_RVs):
        try:
            found[node.outputs[0]] = _values_of(node.op, list(map(values_of, node.inputs)))
        except (ArithmeticError, TypeError, ValueError):
            continue
    return values_of(potential)


def totals_by_value(potential: Variable, index: Variable, model: Any) -> list[float]:
    """Add up a Potential under each value of the one scalar that it reads, if those are few."""
    value_of, values = StartingValues(model), np.arange(-1, _MAX_MODELS + 1).astype(index.dtype)
    try:
        is_possible = np.isfinite(value_of(pm.logp(index, values, warn_rvs=False)))
        if is_possible[0] or is_possible[-1]:
            return []
        copies = [rebuild([potential], {index: pt.constant(x)})[0] for x in values[is_possible]]
        return [float(value_of(x).sum()) for x in copies]
    except Exception:  # the user's own code may refuse such values
        return []
