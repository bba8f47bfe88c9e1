"""Turn a model into posteriors of its continuous variables, whose masses add up to its own.

A discrete variable is dropped if nothing depends on it, gets a posterior for each value if those
are few, and is otherwise summed out inside the density.
"""

from collections.abc import Collection

import numpy as np

from pymc_cc._fitting import marginal_for
from pymc_cc._model import (
    Conditional,
    Forest,
    Index,
    Marginal,
    ModelGraph,
    Parameter,
    Target,
    Values,
    check_data_defined,
    find_forest,
)
from pymc_cc._numerics import SECOND, Generator

MAX_SETTINGS = 1024  # that each get a fit of their own
_FEW_SETTINGS = 24  # each may be a model of its own, so separate fits are the safer
_SUMMED_IN_FULL = 4096  # values of all the elements; a change point may have several likely places
_STRATA_WORK = 15 * SECOND


class CannotSum(ValueError):
    """The discrete variables depend on each other too much to be summed out."""


def needed_terms(
    graph: ModelGraph, term_names: Collection[str], fixed: Collection[str]
) -> list[str]:
    """Leave out the priors of the variables that nothing depends on: they integrate to one."""
    kept = [name for name in graph.terms if name in term_names]
    for name in reversed(graph.parameters):
        is_read = any(name in graph.reads[other] for other in kept if other != name)
        is_parent = any(name in graph.parents(x) for x in kept if x in graph.parameters)
        can_go = name in graph.cancellable | graph.imputed and name not in fixed
        if name in kept and can_go and not (is_read or is_parent):
            kept.remove(name)
    return kept


def _under_each_setting(target: Target) -> list[Conditional]:
    settings = target.index.settings()
    check_data_defined(target, settings)
    return [
        Conditional(target, m, used, ~used, target.space.initial).specialise()
        for m, used in zip(settings, map(target.used, settings))
    ]


def _summed(target: Target, forest: Forest, rng: Generator) -> Marginal | None:
    index = target.index
    check_data_defined(target, index.extreme_settings())
    most_summed = 0 if forest.pair_terms else _SUMMED_IN_FULL
    marginal, _ = marginal_for(target, forest, rng, _STRATA_WORK, most_summed)
    return marginal if marginal is not None and marginal.adds_up(rng) else None


def _choices_to_list(graph: ModelGraph, discrete: list[Parameter]) -> list[list[Parameter]]:
    """Return sets of variables whose settings might be listed, so that the others can be summed."""
    counts = {p: Index(graph, [p]).n_settings for p in discrete if p.size == 1}
    scalars = sorted(counts, key=counts.__getitem__)
    sizes = np.cumprod([float(counts[p]) for p in scalars])
    n_few, n_most = (int(np.sum(sizes <= limit)) for limit in (_FEW_SETTINGS, MAX_SETTINGS))
    return [scalars[:n] for n in range(n_few, min(n_most + 1, len(discrete)))]


def posteriors_of(
    graph: ModelGraph, fixed: Values, term_names: Collection[str], rng: Generator
) -> list[Conditional]:
    """Return the posteriors that some terms make, given the ``fixed`` values."""
    terms = needed_terms(graph, term_names, fixed)
    free = [p for name, p in graph.parameters.items() if name in terms and name not in fixed]
    discrete, continuous = [p for p in free if p.discrete], [p.name for p in free if not p.discrete]
    index = Index(graph, discrete)
    for listed in _choices_to_list(graph, discrete) if index.n_settings > _FEW_SETTINGS else ():
        outer, inner = Index(graph, listed), Index(graph, [p for p in discrete if p not in listed])
        if (forest := find_forest(graph, inner, terms)) is None:
            continue
        found: list[Conditional] = []
        for m in outer.settings():
            target = Target(graph, inner, continuous, fixed | outer.values(m[None]), terms)
            if (marginal := _summed(target, forest, rng)) is None:
                break
            found.append(marginal)
        else:
            return found
    if index.n_settings <= MAX_SETTINGS:
        return _under_each_setting(Target(graph, index, continuous, fixed, terms))
    raise CannotSum(
        f"The discrete variables {index.names} have more than {MAX_SETTINGS} joint values. "
        "They cannot be summed one at a time either: they are tied in loops, as on a grid, or "
        "too many. Sum them out of the model, or join the models with an index."
    )
