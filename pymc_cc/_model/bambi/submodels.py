"""Copy a Bambi model without some of its terms.

The copy is not made from a new formula, under which Bambi could drop other rows, code the terms
anew and scale the priors again.
"""

import copy
from collections.abc import Collection
from typing import Any

from pymc_cc._model.bambi.models import parameters_of, predictors_of


def _design_of(design: Any, names: Collection[str]) -> Any:
    """Return the design with only these terms, so that Bambi can predict from it."""
    design = copy.copy(design)
    if design.common is not None:
        terms = [term for name, term in design.common.terms.items() if name in names]
        design.common = type(design.common)(terms) if terms else None
    if design.common is not None:
        design.common.evaluate(design.data, design.env)
    return design


def _copy_of_term(term: Any) -> Any:
    """Share the data, but not what ``set_priors`` and ``set_alias`` change."""
    term = copy.copy(term)
    term.prior = copy.deepcopy(term.prior)
    if hasattr(term, "_hyperprior_alias"):
        term._hyperprior_alias = dict(term._hyperprior_alias)
    return term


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
    for name, part in originals.items():
        parameters[name] = part = copy.copy(part)
        part.spec = model
        if not hasattr(part, "terms"):
            part.prior = copy.deepcopy(part.prior)
            continue
        kept = {key: x for key, x in part.terms.items() if (x.alias or x.name) not in dropped}
        part.terms = {key: _copy_of_term(term) for key, term in kept.items()}
        part.design = _design_of(part.design, kept)
    (attribute,) = (key for key, value in vars(full).items() if value is originals)
    setattr(model, attribute, parameters)
    model.formula = type(full.formula)(*map(_formula_of, predictors_of(model)))
    model.potentials = _potentials_left(full.potentials or [], dropped) or None
    return model
