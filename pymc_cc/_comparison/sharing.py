"""Read a full model once, and treat each submodel as that model with some coefficients at zero."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_cc._model import ModelGraph, Rival, Values, read_model

_POSITIVE_AT_ZERO = ("CauchyRV", "LaplaceRV", "LogisticRV", "NormalRV", "StudentTRV")


class Restriction(NamedTuple):
    """A model that has been read, and the variables to hold at zero in it."""

    graph: ModelGraph
    zeros: Values


def _dropped(rival: Rival, full: Rival) -> set[str] | None:
    """Name the coefficients that a model lacks. None unless that is all that tells it apart."""
    ours, theirs = rival.model, full.model
    if not (rival.blueprint and rival.blueprint <= full.blueprint) or rival.groups:
        return None
    names = {name for name, _ in full.blueprint - rival.blueprint}
    # The PyMC model inside may have been added to.
    if ours.potentials or theirs.potentials or {*ours.named_vars, *names} != {*theirs.named_vars}:
        return None
    common = {term.name for term in full.terms if term.kind == "common"}
    can_be_zero = {
        rv.name
        for rv in theirs.free_RVs
        if type(rv.owner.op).__name__ in _POSITIVE_AT_ZERO and not theirs.rvs_to_transforms[rv]
    }
    return names if names <= common & can_be_zero else None


def largest(rivals: Mapping[str, Rival]) -> str:
    """Name the Bambi model with the most terms."""
    return max(rivals, key=lambda name: len(rivals[name].blueprint))


def restrictions(rivals: Mapping[str, Rival]) -> dict[str, Restriction]:
    """Express as many models as possible by the largest one."""
    full = rivals[largest(rivals)]
    found = {name: x for name, rival in rivals.items() if (x := _dropped(rival, full)) is not None}
    if len(found) < 2:
        return {}
    graph = read_model(full.model)
    zeros = {name: np.zeros_like(x) for name, x in graph.initial_values().items()}
    return {
        name: Restriction(graph, {x: zeros[x] for x in zeros if x in dropped})
        for name, dropped in found.items()
    }
