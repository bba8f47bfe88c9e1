"""The terms of a formula, in a form that does not depend on how they are spelled."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from pymc_cc._model.bambi.models import predictors_of
from pymc_cc._numerics import Array

# These change a predictor's coding or its units, but not the fits that it allows.
_RECODING = re.compile(r"(?:B|C|I|S|T|binary|center|scale|standardize)\((.*)\)")
_NO_FACTORS: frozenset[str] = frozenset()


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _bare(factor: str) -> str:
    """Strip a factor of its coding: ``C(a, Sum)`` is ``a``."""
    factor = factor.replace(" ", "").replace("`", "")
    while match := _RECODING.fullmatch(factor):
        factor = _split(match[1], ",")[0]
    return factor


def _factors_and_grouping(name: str) -> tuple[frozenset[str], frozenset[str]]:
    if name.startswith("(") and name.endswith(")"):
        name = name[1:-1]
    effect, *grouping = _split(name, "|")
    factors = {_bare(factor) for factor in _split(effect, ":")} - {"1", "Intercept"}
    return frozenset(factors), frozenset(_bare(x) for part in grouping for x in _split(part, ":"))


@dataclass(frozen=True, eq=False)
class Term:
    """A term of a formula, or a free variable of a model that has no formula.

    Attributes
    ----------
    name : str
        That of its variable in the PyMC model.
    prefix : str
        ``"sigma_"`` for a term in the formula of sigma; empty for the main formula.
    factors, grouping : frozenset of str
        The predictors before and after the bar, stripped of their coding.
    link : str
        That of its formula.
    by_level : frozenset of str
        The factors that are categories of more than two levels, which no number can stand for.
    columns : tuple
        For each coefficient of a common term, what it multiplies. Equal ones mean the same.
    intercept, column_means
        If Bambi has centred the term: the intercept that takes up the shift, and the means.
    hyperpriors : dict
        The variables that a group-specific term's prior is given, by the name of the argument.
    """

    name: str
    kind: Literal["variable", "intercept", "common", "group", "smooth"]
    factors: frozenset[str]
    grouping: frozenset[str] = _NO_FACTORS
    prefix: str = ""
    link: str = ""
    by_level: frozenset[str] = _NO_FACTORS
    columns: tuple[Hashable, ...] = ()
    intercept: str | None = None
    column_means: Array | None = None
    hyperpriors: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_variable(cls, name: str) -> "Term":
        """Let a variable be a term. One that is named ``a:b`` is an interaction."""
        return cls(name, "variable", frozenset(name.split(":")))

    @property
    def key(self) -> Hashable:
        """What all spellings of the term have in common."""
        return self.prefix, self.factors, self.grouping, self.by_level

    def is_called(self, name: Any) -> bool:
        """Tell whether a name that the user gave is a spelling of this term."""
        if name == self.name:
            return True
        if not isinstance(name, str) or not name.startswith(self.prefix):
            return False
        return _factors_and_grouping(name.removeprefix(self.prefix)) == (
            self.factors,
            self.grouping,
        )

    def is_marginal_to(self, other: "Term") -> bool:
        """Tell whether the other term is an interaction of this one with something more."""
        is_alike = (self.prefix, self.grouping) == (other.prefix, other.grouping)
        return is_alike and bool(self.factors) and self.factors < other.factors


def terms_called(name: Any, terms: Iterable[Term]) -> list[Term]:
    """Find the terms that a name stands for. If one is spelled just so, they are those like it."""
    found = [term for term in terms if term.is_called(name)]
    exact = {term.key for term in found if term.name == name}
    return [term for term in found if term.key in exact or not exact]


def _columns(term: Any, data: Array) -> tuple[Hashable, ...]:
    """Describe each column by its levels and its moments, which tell codings and units apart."""
    found = []
    for label, column in zip(term.labels, data.T):
        pieces = [piece.partition("[") for piece in _split(label, ":")]
        levels = frozenset((_bare(factor), level) for factor, _, level in pieces)
        mean, sd = np.round(column.mean() / (column.std() or 1), 6), np.float32(column.std())
        found.append((levels, data.shape[1], float(mean), float(sd)))
    return tuple(found)


def read_term(model: Any, part: Any, term: Any) -> Term:
    """Read one of Bambi's terms, which is in the formula of the parameter ``part``."""
    name, parsed = term.alias or term.name, term.term
    factors, grouping = _factors_and_grouping(parsed.name)
    components = getattr(parsed.expr if grouping else parsed, "components", [])
    by_level = [x.name for x in components if x.kind == "categoric" and len(x.levels) > 2]
    spelling: dict[str, Any] = {
        "factors": factors,
        "grouping": grouping,
        "prefix": f"{part.prefix}_" if part.prefix else "",
        "link": model.family.link[part.name].name,
        "by_level": frozenset(map(_bare, by_level)),
    }
    if grouping:
        aliases = {x: term.hyperprior_alias.get(x, x) for x in ("sigma", *term.prior.args)}
        hyperpriors = {x: f"{name}_{alias}" for x, alias in aliases.items()}
        return Term(name, "group", hyperpriors=hyperpriors, **spelling)
    if term is part.intercept_term:
        return Term(name, "intercept", **spelling)
    if term not in part.common_terms.values():
        return Term(name, "smooth", **spelling)
    data = np.asarray(term.data, float).reshape(len(parsed.data), -1)
    if part.intercept_term and model.center_predictors:
        spelling["intercept"] = part.intercept_term.alias or part.intercept_term.name
        spelling["column_means"] = data.mean(0)
    return Term(name, "common", columns=_columns(parsed, data), **spelling)


def read_terms(model: Any) -> list[Term]:
    """Read the terms of all a Bambi model's formulas. An offset has no parameter, and is none."""
    return [
        read_term(model, part, term)
        for part in predictors_of(model)
        for key, term in part.terms.items()
        if key not in part.offset_terms
    ]
