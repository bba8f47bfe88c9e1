"""Which parameters of separate models are the same, for all that is said across the models.

A *term* is a question, such as whether a factor matters, and stays the same under any coding, link
or family. A *parameter* is a term's variable in all the models in which its numbers mean the same.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pymc_cc._comparison.designs import Designs
from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.namesakes import shared_with_bambi
from pymc_cc._model import Term
from pymc_cc._numerics import Array


def as_in(label: str, model: str) -> str:
    """Tell apart things of one name, each by a model that has it."""
    return f"{label} as in {model!r}"


class Member(NamedTuple):
    """A parameter in one model."""

    variable: str
    term: Term
    """In a PyMC model, the term of a Bambi model that it was found to be, if any."""
    model: str
    """The model that has the term."""


@dataclass(eq=False)
class Parameter:
    """A variable that means the same in all the models that have it, the largest first."""

    role: str = ""
    """Which of its term's variables it is."""
    members: dict[str, Member] = field(default_factory=dict)

    @property
    def first(self) -> Member:
        return next(iter(self.members.values()))


def term_keys(entries: Mapping[str, Entry]) -> dict[Term, Hashable]:
    """Give each model's terms a key, which is equal for those that are the same term."""
    # Two terms of one model are never the same, as the two dummies of a column with two values.
    counts = [Counter(term.key for term in entry.terms) for entry in entries.values()]
    doubled = {key for count in counts for key, n in count.items() if n > 1}
    terms = [term for entry in entries.values() for term in entry.terms if term.variables]
    keys = {x: (x.key, x.written) if x.key in doubled else x.key for x in terms}
    # A variable of a PyMC model is the term that a Bambi model has under its name.
    owners = {name: x for x in terms[::-1] if x.predictor for name in x.variables.values()}
    return {x: keys[x if x.predictor else owners.get(x.name, x)] for x in terms}


def _is_dummy(term: Term) -> bool:
    return term.kind == "common" and bool(np.isin(term.data, (0, 1)).all())


def _is_above(term: Term, other: Term) -> bool:
    """Tell whether the other's coefficients are its effects where this term is zero."""
    if not (term.variables and term.predictor and term.predictor == other.predictor):
        return False
    return term is not other and other.factors <= term.factors and other.grouping <= term.grouping


def _substitutes(
    entries: Mapping[str, Entry], keys: Mapping[Term, Hashable]
) -> dict[Hashable, set[Hashable]]:
    """Find for each term its other forms, such as ``log(x)`` for ``x``.

    They read the same columns of the table. But two terms that are together in some model do not
    stand in for each other, nor do two dummies.
    """
    companions: dict[Hashable, set[Hashable]] = defaultdict(set)
    for entry in entries.values():
        own = {keys[term] for term in entry.terms if term.variables}
        for key in own:
            companions[key] |= own
    examples = {key: term for term, key in keys.items() if term.reads}
    found: dict[Hashable, set[Hashable]] = defaultdict(set)
    for (key, term), (other_key, other) in permutations(examples.items(), 2):
        is_alike = (term.prefix, term.reads) == (other.prefix, other.reads)
        if is_alike and other_key not in companions[key]:
            found[key] |= set() if _is_dummy(term) and _is_dummy(other) else {other_key}
    return found


@dataclass
class _Meaning:
    """One term, in the Bambi models that agree on what its coefficients stand for."""

    designs: list[frozenset[int]] = field(default_factory=list)
    """Those of the models, but for any that lies within another."""
    above: set[Hashable] = field(default_factory=set)
    """The keys of the terms of higher order that it has been beside."""


class Identities:
    """The parameters of some models.

    Attributes
    ----------
    parameters : list of Parameter
    keys : dict
        As from `term_keys`.
    designs : Designs
    """

    def __init__(self, entries: Mapping[str, Entry], orders: Mapping[str, Array | None]):
        self.entries = dict(sorted(entries.items(), key=lambda item: -len(item[1].terms)))
        self.keys = term_keys(entries)
        self.designs = Designs({name: x.terms for name, x in entries.items()}, orders)
        self._substitutes = _substitutes(entries, self.keys)
        self._meanings: dict[Term, _Meaning] = {}
        self.parameters = self._of_bambi_models()
        self._add_pymc_models()

    def _join(self, candidates: list[_Meaning], model: str, term: Term) -> _Meaning:
        """Add a term to the first meaning that it shares, or else to a new one."""
        own = self.designs.around(term, model)
        above = {self.keys[x] for x in self.entries[model].terms if _is_above(x, term)}
        # The intercept is the mean at x = 0 in y ~ x, but at x = 1 in y ~ log(x).
        substitutes = set().union(*(self._substitutes[key] for key in above))
        for meaning in candidates:
            is_estimable = (self.designs.is_estimable(term, own, x) for x in meaning.designs)
            if substitutes.isdisjoint(meaning.above) and all(is_estimable):
                break
        else:
            candidates.append(meaning := _Meaning())
        meaning.above |= above
        if not any(own <= other for other in meaning.designs):
            meaning.designs.append(own)
        return meaning

    def _of_bambi_models(self) -> list[Parameter]:
        candidates: dict[Hashable, list[_Meaning]] = defaultdict(list)
        found: dict[Hashable, Parameter] = {}
        for model, entry in self.entries.items():
            for term in entry.terms:
                if term.predictor is None or not term.variables:
                    continue
                columns = frozenset(self.designs.columns[term])
                alike = candidates[self.keys[term], term.predictor, term.groups, columns]
                meaning = self._meanings[term] = self._join(alike, model, term)
                for role, variable in term.variables.items():
                    if variable in entry.model.named_vars:
                        parameter = found.setdefault((id(meaning), role), Parameter(role))
                        parameter.members[model] = Member(variable, term, model)
        return list(found.values())

    def _add_pymc_models(self) -> None:
        """Match variables by name: to a Bambi model's only if the two likelihoods bear it out."""
        of_bambi = {
            (model, member.variable): parameter
            for parameter in self.parameters
            for model, member in parameter.members.items()
        }
        bambi_models = {name: x for name, x in self.entries.items() if x.is_bambi}
        by_name: dict[str, Parameter] = defaultdict(Parameter)
        for model, entry in self.entries.items():
            shared = {} if entry.is_bambi else shared_with_bambi(entry, bambi_models)
            for term in (x for x in entry.terms if x.predictor is None):
                if (other := shared.get(term.name)) and (other, term.name) in of_bambi:
                    parameter = of_bambi[other, term.name]
                    parameter.members[model] = parameter.members[other]
                else:
                    by_name[term.name].members[model] = Member(term.name, term, model)
        self.parameters += by_name.values()

    def is_zero_in(self, parameter: Parameter, model: str) -> bool:
        """Tell whether a Bambi model that lacks a Bambi parameter has nothing in its place."""
        term = parameter.first.term
        if term.kind in ("family", "smooth") or parameter.role not in ("", "sigma"):
            return False
        theirs = {x.predictor for x in self.entries[model].terms if x.predictor}
        assert term.predictor is not None
        if not any(map(term.predictor.has_the_zero_of, theirs)):
            return False
        forms = {self.keys[term], *self._substitutes[self.keys[term]]}
        if any(self.keys.get(x) in forms for x in self.entries[model].terms):
            return False
        other = self.designs.around(term, model)
        if not other.isdisjoint(self.designs.columns[term]):
            return False
        designs = self._meanings[term].designs
        return all(self.designs.is_estimable(term, own, other) for own in designs)
