"""The units that a parameter is measured in, which a prior's density depends on."""

from collections import defaultdict
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.special import Softmax

from pymc_cc._graph import is_op, is_scalar_op
from pymc_cc._numerics import Array

Units = frozenset[str]
"""Names for one scale. Two scales are the same if they have a name in common."""

_INVERSE_LINKS = {"log": (scalar.Exp,), "logit": (scalar.Sigmoid,), "probit": (scalar.Erf,)}


def _units_of(values: Array) -> str:
    """Name the units of data by their spread, which a shift leaves as it is."""
    return f"data with sd {np.std(values) if len(values) else 0:.2e}"


def units_under(link: str, observed: Array, is_lognormal: bool = False) -> Units:
    """Return the units of a linear predictor. The mean of a lognormal is in logs already."""
    if link == "log" and is_lognormal:
        return frozenset([link])
    if link == "log" or (link == "identity" and is_lognormal):
        return frozenset(["log", _units_of(np.log(observed[observed > 0]))])
    if link == "identity":
        return frozenset([_units_of(observed)])
    return frozenset([f"{link} of {_units_of(observed)}" if "inverse" in link else link])


def _link_undone_by(node: Apply) -> str | None:
    if is_op(node, Softmax):
        return "softmax"
    return next((link for link, ops in _INVERSE_LINKS.items() if is_scalar_op(node, *ops)), None)


def _hides_the_scale(node: Apply, users: list[Apply]) -> bool:
    """Tell whether an op is the user's own, or part of a link that is written out by hand."""
    module = type(node.op).__module__
    is_own = not module.startswith(("pymc.", "pytensor.")) or module.endswith(".custom")
    is_own |= type(node.op).__name__.startswith("CustomDist")
    goes_on = any(is_scalar_op(x, scalar.Add, scalar.Neg, scalar.Log1p) for x in users)
    is_other = is_scalar_op(node, scalar.Log, scalar.Erfc, scalar.Softplus, scalar.Tanh)
    return is_own or is_other or (is_scalar_op(node, scalar.Exp) and goes_on)


def units_of_variable(model: Any, name: str, observed: Array) -> Units | None:
    """Follow a variable to the first link on each of its paths to the data. None if in doubt."""
    users: dict[Variable, list[Apply]] = defaultdict(list)
    nodes = list(toposort(model.observed_RVs))
    for node in nodes:
        for x in node.inputs:
            users[x].append(node)
    reached = {model[name]}
    found: set[str] = set()
    for node in nodes:
        if reached.isdisjoint(node.inputs) or type(node.op).__name__.startswith("Shape"):
            continue
        if _hides_the_scale(node, users[node.outputs[-1]]):
            return None
        if link := _link_undone_by(node):
            found |= units_under(link, observed)
        elif type(node.op).__name__ == "LogNormalRV":
            found |= units_under("identity", observed, is_lognormal=True)
        else:
            reached.update(node.outputs)
    if not reached.isdisjoint(model.observed_RVs):
        found |= units_under("identity", observed)
    return frozenset(found) or None
