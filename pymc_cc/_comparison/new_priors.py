"""Read the priors that the user wants to try, for each model, and say what they vary."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.prior_names import Place, PriorNames, Request, requests_in
from pymc_cc._display import warn
from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model import (
    Term,
    distributions_of,
    in_terms_of,
    is_bambi_prior,
    is_improper,
)
from pymc_cc._numerics import Array

Priors = dict[Any, dict[str, Variable]]
"""By the user's key, new distributions or fixed values for some of one model's free variables."""

_MOST_NAMED = 3


def _is_distribution(x: Any) -> bool:
    return isinstance(x, Variable) and hasattr(x.owner and x.owner.op, "ndim_supp")


def _in_model(dist: Variable, name: str, model: Any) -> Variable:
    """Let a prior that is given one model's variable be given its namesake in another."""
    (dist,) = in_terms_of(model, [dist])
    named = [x for x in ancestors([dist]) if x is not dist and x.name and _is_distribution(x)]
    direct = [x for x in ancestors([dist], blockers=named) if x in named]
    if missing := [x.name for x in direct if x.name not in model.named_vars]:
        raise ValueError(f"The prior of '{name}' is given {missing}, which a model lacks.")
    foreign = {x: model[x.name] for x in direct if x is not model[x.name]}
    return graph_replace(dist, foreign) if foreign else dist


def _fixed_value(value: Any, name: str, model: Any, term: Term | None) -> Variable:
    """Read a number in the place of a prior. Like Bambi, refuse one for a term of a formula."""
    rv, is_of_formula = model[name], term and term.kind not in ("family", "variable")
    if is_of_formula or rv not in model.free_RVs or not rv.dtype.startswith("float"):
        raise TypeError(
            f"'{name}' cannot be fixed at {value}: only a family's own parameter, or a continuous "
            "free variable of PyMC, can. Build the model with that value, and compare that."
        )
    return pt.constant(np.asarray(value, rv.dtype))


def _distributions(prior: Any, name: str, model: Any, term: Term | None) -> dict[str, Variable]:
    if isinstance(prior, Real | np.ndarray):
        return {name: _fixed_value(prior, name, model, term)}
    if is_bambi_prior(prior):
        found = distributions_of(prior, name, model, term)
    elif not _is_distribution(prior) or prior.name:
        raise TypeError(
            f"The prior of '{name}' is {prior!r}. Use pm.Normal.dist(...) or the like, or a "
            "bambi.Prior."
        )
    elif model[name] not in model.free_RVs:
        raise ValueError(
            f"The prior of '{name}' is for no free variable. Give the term a bambi.Prior, or "
            f"choose among {[rv.name for rv in model.free_RVs]}."
        )
    else:
        found = {name: _in_model(prior, name, model)}
    if any(is_improper(dist, model.basic_RVs) for dist in found.values()):
        raise ValueError(f"The prior of '{name}' is improper, which leaves no Bayes factor.")
    return found


def _for_place(prior: Any, place: Place, model: Any) -> dict[str, Variable]:
    term = place.term if place.variable == place.term.name else None
    if not (term and term.kind == "smooth" and isinstance(prior, Mapping)):
        return _distributions(prior, place.variable, model, term)
    # A Gaussian process takes a dict, with a prior for each parameter of its covariance.
    if unknown := [role for role in prior if term.others.get(role) not in model.named_vars]:
        raise ValueError(
            f"'{term.name}' has no free parameter {unknown}. Build the model with that prior, and "
            "compare that."
        )
    found: dict[str, Variable] = {}
    for role, own in prior.items():
        found |= _distributions(own, term.others[role], model, None)
    return found


def priors_by_model(
    priors: Any, entries: Mapping[Any, Entry], orders: Mapping[Any, Array | None]
) -> dict[Any, Priors]:
    """Refuse what is not a proper prior for something in these models, and share out the rest."""
    if not (isinstance(priors, Mapping) and all(isinstance(x, Mapping) for x in priors.values())):
        raise TypeError("priors must be like {0.5: {'effect': pm.Normal.dist(0, 0.5)}, ...}.")
    found: dict[Any, Priors] = {label: {key: {} for key in priors} for label in entries}
    names = PriorNames(entries, orders)
    doubts: list[str] = []
    for key, row in priors.items():
        requests: dict[Place, Request] = {}
        for request in requests_in(row, entries):
            requests |= dict.fromkeys(names.places_of(request), request)
        for place, request in requests.items():
            estimator = entries[place.model].estimator
            assert estimator is not None
            found[place.model][key] |= _for_place(request.prior, place, estimator.graph.model)
        doubts += names.doubts(requests)
    if doubts:
        warn(" ".join(dict.fromkeys(doubts)), UserWarning)
    return found


class _Form(NamedTuple):
    """A distribution whose parameters are numbers."""

    family: str
    parameters: list[Array]

    @classmethod
    def of(cls, dist: Variable) -> "_Form | None":
        if isinstance(dist, Constant):
            return cls("Fixed", [np.squeeze(dist.data)])
        op = dist.owner.op
        try:
            inputs = op.dist_params(dist.owner)
        except ValueError:
            return None
        if any(map(_is_distribution, ancestors(inputs))):
            return None
        values = BatchFunction([], flatten_graph(inputs))()
        family = getattr(op, "_print_name", [type(op).__name__])[0]
        return cls(family, [np.squeeze(x) for x in values])

    def equals(self, other: "_Form", but: int | None = None) -> bool:
        pairs = enumerate(zip(self.parameters, other.parameters))
        return self.family == other.family and all(np.allclose(*x) for i, x in pairs if i != but)


class Variation(NamedTuple):
    """What the rows of a table of priors differ in."""

    varied: str
    key_used: Any
    """The key of the models' own prior, or its place among numeric keys. None if it has none."""


def _along_a_parameter(
    subject: str, tried: Mapping[Any, list[_Form]], own: list[_Form]
) -> Variation | None:
    """Describe priors of one family whose keys are the values of one parameter."""
    if len(tried) < 2 or not all(isinstance(key, Real) and x for key, x in tried.items()):
        return None
    example = next(iter(tried.values()))[0]
    for position in range(len(example.parameters)):
        if not all(
            form.equals(example, position) and np.allclose(form.parameters[position], key)
            for key, forms in tried.items()
            for form in forms
        ):
            continue
        words = [f"{x.item():.4g}" if x.size == 1 else "…" for x in example.parameters]
        words[position] = "s"
        used = None
        if own and all(form.equals(example, position) for form in own):
            values = np.unique(np.hstack([form.parameters[position].ravel() for form in own]))
            used = float(values[0]) if len(values) == 1 else None
        return Variation(f"s in the prior {example.family}({', '.join(words)}) of {subject}", used)
    return None


def describe_variation(
    priors: Mapping[Any, Mapping], new: Mapping[Any, Priors], entries: Mapping[Any, Entry]
) -> Variation:
    """Name what was varied, and find the prior that the models themselves have."""
    words = dict.fromkeys(x.in_words for row in priors.values() for x in requests_in(row, entries))
    models = {label: entry.model for label, entry in entries.items()}
    subject = ", ".join(words) if len(words) <= _MOST_NAMED else f"{len(words)} variables"
    # One model will do for each variable.
    holders = {x: label for label in models for row in new[label].values() for x in row}
    own = {name: _Form.of(models[label][name]) for name, label in holders.items()}
    tried = {
        key: {
            x: _Form.of(new[label][key][x]) for x, label in holders.items() if x in new[label][key]
        }
        for key in priors
    }
    known = {key: [x for x in row.values() if x] for key, row in tried.items()}
    if found := _along_a_parameter(subject, known, [x for x in own.values() if x]):
        return found
    for key, row in tried.items():
        pairs = [(form, own[name]) for name, form in row.items()]
        if all(form and ours and form.equals(ours) for form, ours in pairs):
            return Variation(f"prior of {subject}", key)
    return Variation(f"prior of {subject}", None)
