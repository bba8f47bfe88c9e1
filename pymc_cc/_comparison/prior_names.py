"""Find the variables that a dict of priors is for, reading its names as Bambi does."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.identity import Identities, as_in
from pymc_cc._model import Term, terms_called, transforms_in
from pymc_cc._numerics import Array
from pymc_cc._results import name_of

_KINDS = {"common": "common", "group_specific": "group"}


class Request(NamedTuple):
    """One prior that the user gave."""

    name: str
    prior: Any
    parameter: str | None = None
    """The parameter of the family under which it was nested."""

    @property
    def in_words(self) -> str:
        words = f"the {self.name.replace('_', '-')} terms" if self.name in _KINDS else self.name
        return f"{words} in the formula of {self.parameter}" if self.parameter else words


class Place(NamedTuple):
    """A variable of one model."""

    model: Any
    variable: str
    term: Term


def requests_in(row: Mapping[Any, Any], entries: Mapping[Any, Entry]) -> list[Request]:
    """Unnest a dict of priors. The later ones override the earlier, as they do in Bambi."""
    terms = [term for entry in entries.values() for term in entry.terms]
    parameters = {x.predictor.parameter for x in terms if x.predictor and x.predictor.link}
    found = []
    for key, value in row.items():
        if isinstance(value, Mapping) and key in parameters:
            found += [Request(name_of(name), prior, key) for name, prior in value.items()]
        else:
            found.append(Request(name_of(key), value))
    return sorted(found, key=lambda x: (x.name not in _KINDS, x.parameter is not None))


class PriorNames:
    """The variables of some models, under all the names that a prior may be given for."""

    def __init__(self, entries: Mapping[Any, Entry], orders: Mapping[Any, Array | None]):
        self._entries, self._orders = entries, orders
        self._places = [
            Place(model, variable, term)
            for model, entry in entries.items()
            for term in entry.terms
            for variable in term.variables.values()
            if variable in entry.model.named_vars
        ]
        self._of_terms = [x for x in self._places if x.variable == x.term.name]

    def _in_formula(self, parameter: str | None) -> list[Place]:
        """List the terms of one parameter's formula, or of the main one."""
        return [
            x
            for x in self._of_terms
            if x.term.predictor
            and x.term.kind != "family"
            and (x.term.predictor.parameter == parameter if parameter else not x.term.prefix)
        ]

    def _of_kind(self, request: Request) -> list[Place]:
        places, kinds = self._in_formula(request.parameter), {_KINDS[request.name]}
        # An intercept that has a prior of its own, or an automatic one, keeps it.
        if request.name == "common" and any(x.term.has_common_prior for x in places):
            kinds.add("intercept")
        return [
            x for x in places if x.term.kind in kinds and not self._has_own_intercept(x, places)
        ]

    def _has_own_intercept(self, place: Place, places: list[Place]) -> bool:
        has_common = any(x.model == place.model and x.term.kind == "common" for x in places)
        return place.term.kind == "intercept" and has_common and not place.term.has_common_prior

    def _of_label(self, label: str) -> list[Place]:
        """Find a parameter by a label such as ``x as in 'normal'``."""
        named = [x for x in self._places if label == as_in(x.variable, x.model)]
        if not named:
            return []
        model, variable, _ = named[0]
        for parameter in Identities(self._entries, self._orders).parameters:
            held = {(name, x.variable) for name, x in parameter.members.items()}
            if (model, variable) in held:
                return [x for x in self._places if (x.model, x.variable) in held]
        return []

    def _named(self, request: Request) -> list[Place]:
        """Find the variables of that name, and the terms that are only spelled otherwise."""
        name, places = request.name, self._of_terms
        exact = [x for x in self._places if x.variable == name]
        if request.parameter:
            places = self._in_formula(request.parameter)
            exact = [x for x in places if name in (x.term.written, x.variable)]
            name = places[0].term.prefix + name if places else name
        exact += [x for x in places if x.term.plain_name == name and x not in exact]
        called = terms_called(name, [x.term for x in places])
        spelled = [x for x in places if x.term in called and x not in exact]
        if not exact:
            # The name x may stand for scale(x), but not the other way round.
            exact = [x for x in spelled if transforms_in(name) <= transforms_in(x.term.written)]
            if len({(x.term.key, x.term.coding) for x in exact}) > 1:
                raise ValueError(
                    f"The prior of '{request.name}' could be for any of "
                    f"{sorted({x.variable for x in exact})}. Use those names."
                )
            return exact
        forms = {(x.term.key, x.term.coding) for x in exact}
        others = [x for x in spelled if (x.term.key, x.term.coding) in forms]
        return exact + [x for x in others if all(x.model != y.model for y in exact)]

    def places_of(self, request: Request) -> list[Place]:
        """Return the variables that a prior is for."""
        found = self._named(request) or self._of_label(request.name)
        if not found and request.name in _KINDS:
            found = self._of_kind(request)
        if not found:
            places = self._in_formula(request.parameter) if request.parameter else self._places
            names = dict.fromkeys(
                x.term.written if request.parameter else x.variable for x in places
            )
            raise ValueError(
                f"The prior of '{request.name}' is for no free variable or term. Choose among "
                f"{list(names)}."
            )
        return found

    def doubts(self, given: Mapping[Place, Request]) -> Iterator[str]:
        """Say where one prior meets two scales, or misses a term that is in other units."""
        for name in dict.fromkeys(request.name for request in given.values()):
            if pair := _on_two_scales([x for x in given if given[x].name == name]):
                first, second = (as_in(x.variable, x.model) for x in pair)
                yield (
                    f"The prior of '{name}' goes to {first} and to {second}, which differ in their "
                    "scale or coding. To give each its own, use those words as their names."
                )
        keys = {x.term.key for x in given if x.term.kind in ("common", "group")}
        forms = {(x.term.key, x.term.coding) for x in given}
        for x in self._of_terms:
            if x.term.key in keys and (x.term.key, x.term.coding) not in forms and x.term.predictor:
                yield (
                    f"'{x.variable}' has other units or another coding than the term that was "
                    "given a prior, so it keeps its own. Give it one under its own name."
                )


def _on_two_scales(places: list[Place]) -> tuple[Place, Place] | None:
    firsts: dict[Any, Place] = {}
    for place in places:
        first = firsts.setdefault(place.term.key, place)
        ours, theirs = place.term.predictor, first.term.predictor
        if not (ours and theirs):
            continue
        if ours.units.isdisjoint(theirs.units) or place.term.coding != first.term.coding:
            return first, place
    return None
