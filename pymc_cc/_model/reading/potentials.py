"""Is a ``pm.Potential`` part of the prior, or of the likelihood? PyMC does not say."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import data_variables
from pymc_cc._model.reading.potential_values import (
    BEYOND_ANY_DATA,
    UNDERFLOW,
    only_rules_out,
    possible_values,
    totals_by_value,
)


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
            f"potentials={{'{name}': 'likelihood'}}. If it holds some of each, such as a "
            "constraint and a Jacobian, write them as two Potentials."
        )


def variables_read(model: Any, x: Variable) -> list[Variable]:
    """Return the model's random variables that a variable is computed from."""
    inputs = x.owner.inputs if x.owner else []
    found = set(ancestors(inputs, blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in found]


def _is_discrete(rv: Variable) -> bool:
    return not rv.dtype.startswith("float")


def _is_too_large_for_prior_odds(potential: Variable, read: list[Variable], model: Any) -> bool:
    """Recognise a Jacobian or a log likelihood that a model index switches, by its size."""
    index, *others = read
    if others or index.ndim or index not in model.free_RVs or not _is_discrete(index):
        return False
    totals = [x for x in totals_by_value(potential, index, model) if x > BEYOND_ANY_DATA]
    return bool(totals) and min(totals) - max(totals) < UNDERFLOW


def _read_constraint(potential: Variable, read: list[Variable], model: Any) -> Reading:
    if any(rv in model.observed_RVs for rv in read):
        return Reading(False, "rules values out by the observed data", doubtful=True)
    reads_data = any(x in model.data_vars for x in data_variables([potential]))
    is_alone = not model.observed_RVs and len(model.potentials) == 1
    # Under an index, a finite penalty may be a term of one model's likelihood.
    is_finite = any(BEYOND_ANY_DATA < x < 0 for x in possible_values(potential, model) or ())
    may_be_a_term = is_finite and any(map(_is_discrete, read))
    return Reading(True, "only rules values out", reads_data or is_alone or may_be_a_term)


def _read(potential: Variable, model: Any, is_only_rival: bool) -> Reading:
    read, values = variables_read(model, potential), possible_values(potential, model)
    if not any(rv in model.free_RVs for rv in read):
        return Reading(False, "is a constant")  # as prior, it would do nothing
    is_constraint = only_rules_out(values)
    if not is_constraint and any(rv in model.observed_RVs for rv in read):
        return Reading(False, "reads the observed data")
    if not is_constraint and is_only_rival and not model.observed_RVs:
        return Reading(False, "is the model's only likelihood")
    if _is_too_large_for_prior_odds(potential, read, model):
        return Reading(False, f"changes too much with '{read[0].name}' for a prior", doubtful=True)
    if is_constraint:
        return _read_constraint(potential, read, model)
    if model.observed_RVs and all(map(_is_discrete, read)):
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
        and any(rv in model.free_RVs for rv in variables_read(model, x))
        and not only_rules_out(possible_values(x, model))
    ]
    return {
        x.name: Reading(overrides[x.name] == "prior", "is named in potentials=")
        if x.name in overrides
        else _read(x, model, len(rivals) == 1)
        for x in model.potentials
    }
