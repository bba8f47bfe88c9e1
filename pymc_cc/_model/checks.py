"""Mistakes in a model that would otherwise end in a confident wrong answer."""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import StartingValues, Values, links
from pymc_cc._model.structure.ownership import connected, usage_table
from pymc_cc._numerics import Array


def check_parameters_defined(graph: ModelGraph, name: str) -> None:
    """Refuse a prior that has NaN among its fixed parameters."""
    if graph.parents(name) or name in graph.imputed:
        return
    if any(np.isnan(x).any() for x in _real_constants(graph.parameters[name].rv)):
        raise ValueError(
            f"The prior of '{name}' has a parameter that is NaN. Give it a finite one. Bambi's "
            "automatic priors are NaN for a response with an infinite bound, such as "
            "truncated(y, 0): give every term, and sigma, a prior of your own with priors=."
        )


def check_bounds_finite(graph: ModelGraph) -> None:
    """Refuse a one-sided bound that is infinite for some elements.

    PyMC then samples log(x - lower) for all elements alike, which is infinite for those.
    """
    for name, p in graph.parameters.items():
        if np.isfinite(p.initial).all():
            continue
        for link in links(p.transform):
            bounds = link.args_fn(*p.rv.owner.inputs) if isinstance(link, IntervalTransform) else ()
            given = [pt.as_tensor(x) for x in bounds if x is not None]
            if len(given) == 1 and np.isinf(StartingValues(graph.model)(given[0])).any():
                raise ValueError(
                    f"'{name}' is bounded on one side, but for some elements that bound is "
                    "infinite, which PyMC's transform cannot handle. Make the unbounded elements a "
                    "variable of their own."
                )


def _real_constants(x: Variable) -> list[Array]:
    constants = (np.asarray(y.data) for y in graph_inputs([x]) if isinstance(y, Constant))
    return [constant for constant in constants if constant.dtype.kind == "f"]


def check_index_matters(graph: ModelGraph, index: Index) -> None:
    """Warn of an index that only its own prior reads, unless it holds missing data."""
    for name in index.names:
        if name in graph.imputed:
            continue
        children = [other for other in graph.parameters if name in graph.parents(other)]
        if not children and not any(
            name in read for term, read in graph.reads.items() if term != name
        ):
            warn(
                f"Nothing in the model depends on the index '{name}', so its posterior is its "
                f"prior. Select with pt.switch({name}, ...) or pt.stack([...])[{name}], not with "
                "a Python `if`.",
                UserWarning,
            )


def check_priors_proper(graph: ModelGraph, index: Index, configurations: Array) -> None:
    """Refuse an improper prior on anything that some index value does not use."""
    improper = [name for name in connected(graph, index) if name in graph.improper]
    usage = usage_table(graph, index, configurations, improper) if improper else {}
    for name in improper:
        if not usage[name].all():
            unused_under = index.describe(configurations[usage[name].all(1).argmin()])
            raise ValueError(
                f"'{name}' has an improper prior, but is not used under {unused_under}. Model "
                f"probabilities are then undefined, unless the prior of '{name}' is proper."
            )


def check_drawable(target: Target) -> None:
    """Refuse to propose from a prior that cannot be drawn from."""
    if names := target.space.names_of(~target.drawable):
        raise ValueError(
            f"The prior of {names} cannot serve as a proposal: it is improper, custom or cut "
            "by a transform. Use fitted pseudo-priors, or leave the variable out of vars."
        )


def _terms_with_nan(graph: ModelGraph, names: Collection[str]) -> list[str]:
    def has_nan(name: str) -> bool:
        term = graph.terms[name]
        data = [x for x in _real_constants(term) if x.size > 1 or term.owner is None]
        return any(np.isnan(x).any() for x in data)

    return list(filter(has_nan, names))


def check_data_defined(target: Target, configurations: Array) -> None:
    """Refuse NaN in the data, which would silently rule out the index values that use it."""
    space, graph = target.space, target.graph
    if not (suspects := _terms_with_nan(graph, target.terms)):
        return
    for m in configurations:
        z = np.tile(space.initial, (20, 1))
        target.draw_prior(m[None], z[1:], target.drawable, np.random.default_rng(0))
        failing = [
            name for name in graph.failing_terms(target.values(m[None], z[:1])) if name in suspects
        ]
        if failing and target.log_density(m[None], z).max() == -np.inf:
            raise ValueError(
                f"The data that '{failing[0]}' uses contain NaN, so it has no density under "
                f"{target.index.describe(m)}. Remove or impute those values."
            )


def check_ruled_out(target: Target, m: Array) -> None:
    """Warn that the search found no density under a value, unless there is provably none."""
    graph, fixed = target.graph, target.index.values(m[None])
    failing = graph.failing_terms(fixed)
    waits_on_others = any(graph.reads[name] & target.context.keys() for name in failing)
    if not waits_on_others and not graph.rules_out(fixed):
        warn(
            f"No point was found at which {failing} has a finite log density under "
            f"{target.index.describe(m)}, so that value gets probability 0. If it should be "
            "possible, look for NaN or infinite data, or give its variables an initval that the "
            "data allow.",
            PseudoPriorWarning,
        )


def impossible_error(graph: ModelGraph, index: Index) -> ValueError:
    """Explain why the search found no density. Only a proof shows the data to be impossible."""
    where = f"under every value of '{index.label}'" if index.size else "in this model"
    failing = graph.failing_terms({})
    if not failing:
        return ValueError(
            f"The fit failed {where}, though the log density is finite at the initial point. It "
            "may be NaN or minus infinity nearly everywhere else. Look for infinite bounds or "
            "parameters, and for a constraint that leaves no volume."
        )
    if priors := [name for name in failing if name in graph.parameters]:
        return ValueError(
            f"No point with a finite log density was found {where}. The prior of {priors} has none "
            "at the initial point: check its parameters, or give it an initval in its support."
        )
    verb = "are" if graph.rules_out({}) else "seem to be"
    return ValueError(
        f"The data {verb} impossible {where}: no point was found at which {failing} has a finite "
        "log density. Check the data against the likelihood's support, and if some parameters "
        "allow them, give those as initval; model.debug() shows the details."
    )


def bad_start_error(graph: ModelGraph, index: Index, values: Values) -> ValueError:
    """Explain that a chain's start has no density."""
    m = np.concatenate([np.zeros(0, int), *(values[name].ravel() for name in index.names)])
    failing = graph.failing_terms(values) if index.allows(m).all() else index.names
    return ValueError(
        f"The starting point has no finite log density: {failing} cannot take it. "
        "Pass initvals to pm.sample, or check the data; model.debug() shows the details."
    )
