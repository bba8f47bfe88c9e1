"""Read the priors that the user wants to try, for each model, and say what they vary."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model import (
    Term,
    distributions_of,
    in_terms_of,
    is_bambi_prior,
    is_improper,
    terms_called,
)
from pymc_cc._numerics import Array
from pymc_cc._results import name_of

Priors = dict[Any, dict[str, Variable]]
"""By the user's key, new distributions for some of one model's free variables."""

_KINDS = {"common": "common", "group_specific": "group"}  # as Bambi's own priors= takes them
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


def _distributions(prior: Any, name: str, model: Any, term: Term | None) -> dict[str, Variable]:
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


def _targets(
    name: str, models: Mapping[Any, Any], terms: Mapping[Any, Sequence[Term]]
) -> list[tuple[Any, str, Term | None]]:
    """Find what a name stands for: each model, its variable, and the term if it is one."""
    every = [term for own in terms.values() for term in own]
    chosen = terms_called(name, every) or [x for x in every if x.kind == _KINDS.get(name)]
    found: list[tuple[Any, str, Term | None]] = []
    for label, model in models.items():
        own = [term for term in terms[label] if term in chosen]
        found += [(label, term.name, term) for term in own]
        if not own and name in [rv.name for rv in model.free_RVs]:
            found.append((label, name, None))
    if not found:
        names = dict.fromkeys(rv.name for model in models.values() for rv in model.free_RVs)
        raise ValueError(
            f"The prior of '{name}' is for no free variable or term. Choose among {list(names)}."
        )
    return found


def priors_by_model(
    priors: Any, models: Mapping[Any, Any], terms: Mapping[Any, Sequence[Term]]
) -> dict[Any, Priors]:
    """Refuse what is not a proper prior for something in these models, and share out the rest."""
    if not (isinstance(priors, Mapping) and all(isinstance(x, Mapping) for x in priors.values())):
        raise TypeError("priors must be like {0.5: {'effect': pm.Normal.dist(0, 0.5)}, ...}.")
    found: dict[Any, Priors] = {label: {key: {} for key in priors} for label in models}
    for key, row in priors.items():
        # A term's own prior overrides that of its kind.
        for given in sorted(row, key=lambda x: name_of(x) not in _KINDS):
            for label, name, term in _targets(name_of(given), models, terms):
                found[label][key] |= _distributions(row[given], name, models[label], term)
    return found


class _Form(NamedTuple):
    """A distribution whose parameters are numbers."""

    family: str
    parameters: list[Array]

    @classmethod
    def of(cls, dist: Variable) -> "_Form | None":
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
    priors: Mapping[Any, Mapping], new: Mapping[Any, Priors], models: Mapping[Any, Any]
) -> Variation:
    """Name what was varied, and find the prior that the models themselves have."""
    names = dict.fromkeys(name_of(x) for row in priors.values() for x in row)
    words = [f"the {x.replace('_', '-')} terms" if x in _KINDS else str(x) for x in names]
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
