"""The terms of a model, in a form that does not depend on how they are spelled."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pymc_cc._model.bambi.models import is_bambi_prior, is_ordinal, main_predictor, parameters_of
from pymc_cc._model.bambi.predictors import Predictor, checksum, read_predictor
from pymc_cc._model.bambi.spelling import bare, factors_and_grouping, levels_in
from pymc_cc._numerics import Array

_NOTHING: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Term:
    """A term of a formula, a parameter of a family, or a free variable of a PyMC model.

    Attributes
    ----------
    name : str
        That of its variable in the PyMC model, which may be an alias.
    written : str
        Its name in its formula or family.
    factors, grouping : frozenset of str
        The predictors before and after the bar, stripped of their coding.
    prefix : str
        ``"sigma_"`` for sigma and for the terms in its formula; empty for the main formula.
    by_level : frozenset of str
        The factors that are categories of more than two levels, which no number can stand for.
    predictor : Predictor
        What it is a part of. None for a variable of a PyMC model.
    data : ndarray
        What its coefficients multiply, by row. It is Bambi's array, so submodels share it.
    levels : frozenset
        The levels that its columns are for.
    reads : frozenset of str
        The columns of the table that it is computed from.
    groups : hashable
        The labels and sizes of a group-specific term's groups.
    has_mean : bool
        Whether a group-specific term's prior is centred on anything but zero.
    is_centred : bool
        Whether Bambi has centred its columns, and let the intercept take up the shift.
    has_common_prior : bool
        Whether an intercept has the very prior of a common term, as ``"common"`` gives it.
    others : dict
        The names of its other variables, such as a group-specific term's ``"sigma"``.
    """

    name: str
    written: str
    kind: Literal["variable", "family", "intercept", "common", "group", "smooth", "offset"]
    factors: frozenset[str] = _NOTHING
    grouping: frozenset[str] = _NOTHING
    prefix: str = ""
    by_level: frozenset[str] = _NOTHING
    predictor: Predictor | None = None
    data: Array = field(default_factory=lambda: np.zeros((1, 0)))
    levels: frozenset = _NOTHING
    reads: frozenset[str] = _NOTHING
    groups: Hashable = None
    has_mean: bool = False
    is_centred: bool = False
    has_common_prior: bool = False
    others: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_variable(cls, name: str) -> "Term":
        """Let a variable be a term. One that is named ``a:b`` is an interaction."""
        return cls(name, name, "variable", frozenset(name.split(":")))

    @property
    def key(self) -> Hashable:
        """What all spellings of the term have in common."""
        shape_of = self.predictor.shape_of if self.predictor else ""
        return self.prefix, shape_of, self.factors, self.grouping, self.by_level

    @property
    def plain_name(self) -> str:
        """The name that its variable has without an alias."""
        return self.written if self.kind == "family" else self.prefix + self.written

    @property
    def variables(self) -> dict[str, str]:
        """The names of all its variables, by their roles. That of its own is empty."""
        return {} if self.kind == "offset" else {"": self.name, **self.others}

    @property
    def columns(self) -> Array:
        return np.asarray(self.data, float).reshape(len(self.data), -1)

    @cached_property
    def coding(self) -> Hashable:
        """Equal for two spellings of a term if they have the same units and the same contrasts."""
        return self.levels, tuple(sorted(map(checksum, self.columns.T)))

    @property
    def holds_the_intercept(self) -> bool:
        """Whether it can shift all the rows alike, as a factor with a mean for each level can."""
        if self.kind not in ("family", "intercept", "common"):
            return False
        # Under sum coding, the first column is the overall mean's.
        return np.allclose(self.columns.sum(1), 1) or np.allclose(self.columns[:, 0], 1)

    def is_called(self, name: Any) -> bool:
        """Tell whether a name that the user gave is a spelling of this term."""
        if name in (self.name, self.plain_name):
            return True
        if self.kind == "family" or not isinstance(name, str) or not name.startswith(self.prefix):
            return False
        spelled = factors_and_grouping(name.removeprefix(self.prefix), self.factors)
        if spelled == (self.factors, self.grouping):
            return True
        # The name of a column stands for each of its dummies.
        return spelled == factors_and_grouping(self.written, self.reads)

    def is_marginal_to(self, other: "Term") -> bool:
        """Tell whether the other term is an interaction of this one with something more."""
        is_alike = (self.prefix, self.grouping) == (other.prefix, other.grouping)
        return is_alike and bool(self.factors) and self.factors < other.factors


def terms_called(name: Any, terms: Iterable[Term]) -> list[Term]:
    """Find the terms that a name stands for. If one is spelled just so, they are those like it."""
    found = [term for term in terms if term.is_called(name)]
    exact = {term.key for term in found if name in (term.name, term.plain_name)}
    return [term for term in found if term.key in exact or not exact]


def _hyperpriors(prior: Any, name: str, aliases: Mapping[str, str]) -> dict[str, str]:
    """Name the variables that Bambi makes of the priors inside a prior."""
    found = {}
    for key, argument in prior.args.items():
        if is_bambi_prior(argument):
            found[key] = f"{name}_{aliases.get(key, key)}"
            inner = _hyperpriors(argument, found[key], aliases)
            found |= {f"{key}_{role}": variable for role, variable in inner.items()}
    return found


def _of_groups(term: Any, name: str) -> dict[str, Any]:
    sizes = np.bincount(term.group_index, minlength=len(term.groups)).tolist()
    order = tuple(bare(x.name) for x in term.term.factor.components)
    mean = term.prior.args.get("mu", 0)
    others = _hyperpriors(term.prior, name, term.hyperprior_alias)
    return {
        "kind": "group",
        "groups": (order, frozenset(zip(term.groups, sizes))),
        "has_mean": is_bambi_prior(mean) or bool(np.any(mean != 0)),
        "others": others | {"offset": f"{name}_offset"},
    }


def _by_kind(model: Any, part: Any, key: str) -> dict[str, Any]:
    """Return the attributes that only a term of this kind has."""
    term = part.terms[key]
    name = term.alias or term.name
    if key in part.group_specific_terms:
        return _of_groups(term, name)
    if key in part.offset_terms:
        return {"kind": "offset"}
    if term is part.intercept_term:
        is_shared = any(x.prior is term.prior for x in part.common_terms.values())
        return {"kind": "intercept", "has_common_prior": is_shared}
    if key in part.common_terms:
        is_centred = bool(part.intercept_term and model.center_predictors)
        return {"kind": "common", "is_centred": is_centred}
    roles = [*term.prior, "weights", "weights_raw"]
    return {"kind": "smooth", "others": {role: f"{name}_{role}" for role in roles}}


def _terms_of_formula(model: Any, part: Any) -> list[Term]:
    predictor, table, terms = read_predictor(model, part), part.design.data, []
    two_valued = [name for name, column in table.items() if column.nunique() == 2]
    for key, term in part.terms.items():
        parsed = term.term
        factors, grouping = factors_and_grouping(parsed.name, two_valued)
        effect = parsed.expr if grouping else parsed
        components = getattr(effect, "components", [])
        by_level = [x.name for x in components if x.kind == "categoric" and len(x.levels) > 2]
        found = Term(
            term.alias or term.name,
            parsed.name,
            factors=factors,
            grouping=grouping,
            prefix=predictor.prefix,
            by_level=frozenset(map(bare, by_level)),
            predictor=predictor,
            data=effect.data,
            levels=frozenset(map(levels_in, effect.labels)),
            reads=frozenset(parsed.var_names).intersection(table.columns),
            **_by_kind(model, part, key),
        )
        terms.append(found)
    return terms


def _term_of_family(model: Any, part: Any) -> Term:
    """Read a parameter without a formula, which is the same in every row."""
    main = main_predictor(model)
    # Thresholds take the place of the main formula's intercept.
    predictor = read_predictor(model, main if is_ordinal(model) else part)
    ones = np.ones(len(main.design.data), np.int8)
    name, prefix = part.alias or part.name, f"{part.name}_"
    return Term(name, part.name, "family", prefix=prefix, predictor=predictor, data=ones)


def read_terms(model: Any) -> list[Term]:
    """Read the terms of all a Bambi model's formulas, and its family's other free parameters."""
    terms = []
    for part in parameters_of(model).values():
        if hasattr(part, "terms"):
            terms += _terms_of_formula(model, part)
        elif is_bambi_prior(part.prior):
            terms.append(_term_of_family(model, part))
    return terms
