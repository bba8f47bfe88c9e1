"""Is a ``pm.Potential`` part of the prior, or of the likelihood? PyMC does not say."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Switch
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_cc._graph import data_variables

_RULED_OUT = -700.0  # any lower, and the density underflows: people write -1e10 for minus infinity
_MAX_VALUES = 4  # enough for a constraint and the arithmetic that spells it
_REARRANGING = (
    AdvancedSubtensor,
    Alloc,
    CheckAndRaise,
    DimShuffle,
    Reshape,
    SpecifyShape,
    Subtensor,
)

_Values = frozenset[float] | None
"""The few values that the elements of a variable can take, or None if they are many."""


class Reading(NamedTuple):
    """How one Potential is counted."""

    is_prior: bool
    reason: str
    doubtful: bool = False

    def describe(self, name: str) -> str:
        """Say how the Potential was read and, if that is in doubt, how to settle it."""
        text = f"The Potential '{name}' {self.reason}, and was read as "
        text += "prior" if self.is_prior else "likelihood"
        if not self.doubtful:
            return f"{text}."
        return (
            f"{text}, but could be either. Say which with potentials={{'{name}': 'prior'}} or "
            f"potentials={{'{name}': 'likelihood'}}."
        )


def _few(values: Any) -> _Values:
    found = frozenset(np.unique(np.asarray(list(values), float)).tolist())
    return found if len(found) <= _MAX_VALUES else None


def _only_rules_out(values: _Values) -> bool:
    return values is not None and all(x == 0 or x < _RULED_OUT for x in values)


@np.errstate(all="ignore")
def _values_of(op: Any, inputs: list[_Values]) -> _Values:
    if isinstance(op, _REARRANGING):
        return inputs[0]
    if isinstance(op, Sum):
        return inputs[0] if _only_rules_out(inputs[0]) else None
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


def _possible_values(potential: Variable, model: Any) -> _Values:
    found: dict[Variable, _Values] = {}

    def values_of(x: Variable) -> _Values:
        if getattr(x.type, "dtype", None) == "bool":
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


def variables_read(model: Any, x: Variable) -> list[Variable]:
    """Return the model's random variables that a variable is computed from."""
    inputs = x.owner.inputs if x.owner else []
    found = set(ancestors(inputs, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in found]


def _read(potential: Variable, model: Any, is_only_rival: bool) -> Reading:
    read = variables_read(model, potential)
    reads_observed = any(rv in model.observed_RVs for rv in read)
    if _only_rules_out(_possible_values(potential, model)):
        if reads_observed:
            return Reading(False, "rules values out by the observed data", doubtful=True)
        reads_data = any(x in model.data_vars for x in data_variables([potential]))
        doubtful = reads_data or (not model.observed_RVs and len(model.potentials) == 1)
        return Reading(True, "only rules values out", doubtful)
    if reads_observed:
        return Reading(False, "reads the observed data")
    if not read:
        return Reading(False, "is a constant")  # as prior, it would do nothing
    if is_only_rival and not model.observed_RVs:
        return Reading(False, "is the model's only likelihood")
    if model.observed_RVs and read and not any(rv.dtype.startswith("float") for rv in read):
        return Reading(True, "reads only discrete variables", doubtful=True)
    return Reading(False, "stands beside another likelihood", doubtful=True)


def check_overrides(overrides: Mapping[str, str] | None, models: list[Any]) -> None:
    """Refuse a ``potentials`` argument that names no Potential of these models, or no reading."""
    names = list(dict.fromkeys(x.name for model in models for x in model.potentials))
    if overrides is not None and not isinstance(overrides, Mapping):
        raise TypeError(f"potentials must be a dict from {names} to 'prior' or 'likelihood'.")
    for name, role in (overrides or {}).items():
        if name not in names:
            raise ValueError(f"potentials names {name!r}, but the Potentials are {names}.")
        if role not in ("prior", "likelihood"):
            raise ValueError(
                f"potentials gives {role!r} for '{name}'. Use 'prior' or 'likelihood'."
            )


def read_potentials(model: Any, overrides: Mapping[str, str] | None) -> dict[str, Reading]:
    """Decide how each Potential counts, unless the user has said."""
    overrides = overrides or {}
    rivals = [
        x
        for x in model.potentials
        if overrides.get(x.name) != "prior"
        and variables_read(model, x)
        and not _only_rules_out(_possible_values(x, model))
    ]
    return {
        x.name: Reading(overrides[x.name] == "prior", "is named in potentials=")
        if x.name in overrides
        else _read(x, model, len(rivals) == 1)
        for x in model.potentials
    }
