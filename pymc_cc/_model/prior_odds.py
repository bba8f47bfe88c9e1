"""The prior odds of two index values, with any hyperprior integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import BatchFunction, data_variables, flatten_graph, generator_rows
from pymc_cc._model.priors import is_drawable
from pymc_cc._numerics import log_sum_exp, logger

_N_DRAWS = 400_000


def _as_sampled(terms: list[Variable], data: Mapping[Any, Any]) -> list[Variable]:
    """Put back the ``pm.Data`` of the run, since ``pm.set_data`` may have changed the prior."""
    recorded = {
        x: np.asarray(data[x.name], x.dtype) for x in data_variables(terms) if x.name in data
    }
    constants = {
        x: x.type.make_constant(value if x.ndim else value.reshape(()))
        for x, value in recorded.items()
    }
    return graph_replace(terms, constants) if constants else terms


def _note_potentials(model: Any, rv: Variable) -> None:
    """Point out a potential on the index alone, which is more often meant as prior than as data."""
    for potential in model.potentials if model.observed_RVs else []:
        if set(ancestors([potential], blockers=model.basic_RVs)) & set(model.basic_RVs) == {rv}:
            logger.warning(
                "The Bayes factor counts the Potential '%s' as likelihood. If it changes the "
                "prior odds of these values of '%s', pass prior_odds.",
                potential.name,
                rv.name,
            )


def log_prior_odds(
    model: Any, name: str, numerator: Any, denominator: Any, data: Mapping[Any, Any]
) -> tuple[float, float]:
    """Return the log odds and their Monte Carlo error, which is zero without a hyperprior."""
    rv = model.named_vars.get(name)
    if not any(rv is free for free in model.free_RVs):
        raise ValueError(
            f"'{name}' is not a free variable of this model. Pass the model that was sampled."
        )
    _note_potentials(model, rv)
    above = set(ancestors(rv.owner.inputs, blockers=model.observed_RVs))
    parents = [x for x in model.free_RVs if x in above]
    continuous = [x for x in parents if x.dtype.startswith("float")]
    if bad := [x.name for x in continuous if not is_drawable(x, model.rvs_to_transforms[x])]:
        raise ValueError(
            f"The prior of '{name}' depends on {bad}, whose prior cannot be drawn from. Pass "
            "prior_odds."
        )
    values = [
        np.reshape(v, (1,) * rv.ndim if np.size(v) == 1 else np.shape(v))
        for v in (numerator, denominator)
    ]
    terms = [pm.logp(rv, value, warn_rvs=False).sum() for value in values]
    if observed := {x: model.rvs_to_values[x] for x in model.observed_RVs if x in above}:
        terms = graph_replace(terms, observed, strict=False)
    terms = _as_sampled(terms, data)
    n = _N_DRAWS if parents else 1
    found = BatchFunction([], flatten_graph(terms))(generator_rows(np.random.default_rng(0), n))
    log_priors = np.fmax(np.array([np.broadcast_to(x, n) for x in found]), -np.inf)
    totals = log_sum_exp(log_priors)
    for value, total in zip((numerator, denominator), totals):
        if total == -np.inf:
            raise ValueError(
                f"{name} = {value} has prior probability zero, so it has no Bayes factor."
            )
    relative = np.exp(log_priors - totals[:, None]) * n
    return float(totals[0] - totals[1]), float(np.std(relative[0] - relative[1]) / np.sqrt(n))
