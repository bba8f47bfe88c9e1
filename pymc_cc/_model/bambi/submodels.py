"""Copy a Bambi model without some of its terms.

The copy is not made from a new formula, under which Bambi could drop other rows and scale the
priors again. But each term is coded as the copy's own formula would have it.
"""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymc_cc._model.bambi.models import parameters_of, predictors_of


def _design_of(design: Any, terms: Mapping[str, Any]) -> Any:
    """Return the design with only these terms, so that Bambi can predict from it."""
    design = copy.copy(design)
    if design.common is not None:
        common = [terms[name].term for name in design.common.terms if name in terms]
        design.common = type(design.common)(common) if common else None
    if design.common is not None:
        design.common.evaluate(design.data, design.env)
    return design


def _copy_of_term(term: Any, memo: dict) -> Any:
    """Share the data, but not what ``set_priors`` and ``set_alias`` change."""
    term = copy.copy(term)
    term.prior = copy.deepcopy(term.prior, memo)
    if hasattr(term, "_hyperprior_alias"):
        term._hyperprior_alias = dict(term._hyperprior_alias)
    return term


def _has_every_level(term: Any) -> bool:
    """Tell whether a term has a factor with no reference level, which other terms then rely on."""
    return any(x.kind == "categoric" and x.spans_intercept for x in term.term.components)


def _coded_afresh(part: Any, names: Collection[str]) -> dict[str, Any]:
    """Let formulae code some of a formula's common terms, as if they were all that it had."""
    design, terms = part.design, []
    for term in design.model.common_terms:
        if term.name == "Intercept":  # which an ordinal formula has too, until it is coded
            terms.append(copy.copy(term))
        elif term.name in names and term.name in part.common_terms:
            terms.append(type(term)(*map(copy.copy, term.components)))
    description = type(design.model)(*terms)
    description.eval(design.data, design.env)
    return {term.name: term for term in description.common_terms if term.name != "Intercept"}


def _is_scaled(prior: Any, part: Any) -> bool:
    return prior.auto_scale and part.is_parent and part.spec.auto_scale


def _can_cover(prior: Any, parsed: Any, part: Any) -> bool:
    """Tell whether a prior can serve for other columns than it was made for."""
    if _is_scaled(prior, part):
        return bool(np.all(np.ptp(parsed.data, axis=0)))  # Bambi divides by each column's sd
    return all(np.ndim(argument) == 0 for argument in prior.args.values())


def _recode(part: Any, terms: dict[str, Any]) -> None:
    """Give the terms that are left the levels that a dropped term had stood for."""
    dropped = [name for name in part.common_terms if name not in terms]
    if not any(_has_every_level(part.terms[name]) for name in dropped):
        return
    for name, parsed in _coded_afresh(part, terms).items():
        term = terms.get(name)
        if term is not None and np.array_equal(parsed.data, term.term.data):
            continue
        if term is None or not _can_cover(term.prior, parsed, part):
            raise ValueError(
                f"Without {dropped}, the formula has coefficients of '{name}' that the model's "
                f"priors do not cover. Name {dropped} in keep."
            )
        term.term, term.data = parsed, np.squeeze(parsed.data)
        if _is_scaled(term.prior, part):
            type(part.spec.scaler)(part.spec).scale_common(term)


def _formula_of(part: Any) -> str:
    names = ["1" if part.intercept_term else "0"]
    for name, term in part.terms.items():
        if term is not part.intercept_term:
            names.append(f"({name})" if name in part.group_specific_terms else name)
    response = part.design.response.name if part.is_parent else part.name
    return f"{response} ~ {' + '.join(names)}"


def _potentials_left(potentials: Any, dropped: Collection[str]) -> list[Any]:
    """Let a constraint go with the terms that it is on."""
    left = []
    for variables, constraint in potentials:
        names = {variables} if isinstance(variables, str) else set(variables)
        if names.isdisjoint(dropped):
            left.append((variables, constraint))
        elif not names.issubset(dropped):
            raise ValueError(
                f"A potential ties {sorted(names)}, so none of them can be left out alone. Name "
                "the terms among them in keep."
            )
    return left


def without_terms(full: Any, dropped: Collection[str]) -> Any:
    """Return an unbuilt copy that lacks the terms whose variables have these names."""
    model = copy.copy(full)
    model.built, model.backend, model._added_priors = False, None, {}
    originals, parameters = parameters_of(full), {}
    memo: dict = {}  # terms that were given one prior go on sharing it
    for name, original in originals.items():
        parameters[name] = part = copy.copy(original)
        part.spec = model
        if not hasattr(part, "terms"):
            part.prior = copy.deepcopy(part.prior)
            continue
        kept = {key: x for key, x in part.terms.items() if (x.alias or x.name) not in dropped}
        part.terms = {key: _copy_of_term(term, memo) for key, term in kept.items()}
        _recode(original, part.terms)
        part.design = _design_of(part.design, part.terms)
    (attribute,) = (key for key, value in vars(full).items() if value is originals)
    setattr(model, attribute, parameters)
    model.formula = type(full.formula)(*map(_formula_of, predictors_of(model)))
    model.potentials = _potentials_left(full.potentials or [], dropped) or None
    return model
