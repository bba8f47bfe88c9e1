"""Which models have a term, and which of the others they are weighed against."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.identity import as_in, term_keys
from pymc_cc._model import Term, terms_called
from pymc_cc._numerics import Array


def _implies(entry: Entry, term_by_model: Mapping[str, Term]) -> bool:
    """Tell whether a term is an intercept that a model has under another name."""
    term = next((x for x in term_by_model.values() if x.predictor), None)
    if term is None or term.predictor is None or term.kind not in ("intercept", "family"):
        return False
    wanted = term.prefix, term.predictor.shape_of
    return any(
        x.predictor
        and (x.predictor.prefix, x.predictor.shape_of) == wanted
        and x.holds_the_intercept
        for x in entry.terms
    )


class TermSets:
    """The terms of some models, each under the first spelling that was met.

    Attributes
    ----------
    has : dict
        By term, a mark for each model.
    """

    def __init__(self, entries: Mapping[str, Entry]):
        self.names, keys = list(entries), term_keys(entries)
        holders: dict[Hashable, dict[str, Term]] = {}
        for model, entry in entries.items():
            for term in entry.terms:
                if term in keys and (term.predictor or not entry.is_bambi):
                    holders.setdefault(keys[term], {}).setdefault(model, term)
        firsts = {key: next(iter(own.items())) for key, own in holders.items()}
        n_meanings = Counter(term.name for _, term in firsts.values())
        labels = {
            key: as_in(term.name, model) if n_meanings[term.name] > 1 else term.name
            for key, (model, term) in firsts.items()
        }
        self._labels = {term: labels[key] for term, key in keys.items() if key in labels}
        self._examples = {labels[key]: term for key, (_, term) in firsts.items()}
        self.has: dict[str, Array] = {}
        for key, own in holders.items():
            marks = [x in own or _implies(entries[x], own) for x in self.names]
            self.has[labels[key]] = np.array(marks)

    @property
    def optional(self) -> list[str]:
        """The terms that some models lack."""
        return [label for label, marks in self.has.items() if not marks.all()]

    def labels_of(self, name: Any) -> list[str]:
        """Find a term by any of its spellings. The name of a column may stand for several."""
        if name in self.has:
            return [name]
        return list(dict.fromkeys(self._labels[x] for x in terms_called(name, self._labels)))

    def having_any(self, members: Any, group: str) -> Array:
        """Mark the models that have one of some terms, or are among some models."""
        found = np.zeros(len(self.names), bool)
        for member in [members] if isinstance(members, str) else members:
            is_model = np.array([name == member for name in self.names])
            # A name that is both a model's and a term's is taken for the term.
            labels = self.labels_of(member) if member in self.has or not is_model.any() else []
            if not labels and not is_model.any():
                raise ValueError(
                    f"{member!r} in group {group!r} is not among the models {self.names} or terms "
                    f"{list(self.has)}."
                )
            found |= np.any([self.has[x] for x in labels], 0) if labels else is_model
        if found.all() or not found.any():
            which = "Every" if found.all() else "No"
            raise ValueError(f"{which} model is in group {group!r}, so it has no odds.")
        return found

    def sides(self, label: str, matched: bool) -> tuple[Array, Array]:
        """Mark the models for a term, and those against it.

        Matched models have no interaction of the term with more, and those against it have all
        that it is made of.
        """
        with_it, without, term = self.has[label], ~self.has[label], self._examples[label]
        for other, example in self._examples.items() if matched else ():
            if term.is_marginal_to(example):
                with_it, without = with_it & ~self.has[other], without & ~self.has[other]
            elif example.is_marginal_to(term):
                without = without & self.has[other]
        return with_it, without
