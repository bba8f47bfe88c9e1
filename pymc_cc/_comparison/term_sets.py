"""Which models have a term, and which of the others they are weighed against."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_cc._model import Term, terms_called
from pymc_cc._numerics import Array


class TermSets:
    """The terms of some models, each under the first spelling that was met.

    Attributes
    ----------
    has : dict
        By term, a mark for each model.
    """

    def __init__(self, terms_by_model: Mapping[str, Sequence[Term]]):
        self.names = list(terms_by_model)
        self._every = [term for terms in terms_by_model.values() for term in terms]
        self._labels: dict[Hashable, str] = {}
        self._examples: dict[str, Term] = {}
        self.has: dict[str, Array] = {}
        for position, terms in enumerate(terms_by_model.values()):
            for term in terms:
                label = self._labels.setdefault(term.key, term.name)
                self._examples.setdefault(label, term)
                self.has.setdefault(label, np.zeros(len(self.names), bool))[position] = True

    @property
    def optional(self) -> list[str]:
        """The terms that some models lack."""
        return [label for label, marks in self.has.items() if not marks.all()]

    def label_of(self, name: Any) -> str | None:
        """Find a term by any of its spellings."""
        found = terms_called(name, self._every)
        return self._labels[found[0].key] if found else None

    def having_any(self, members: Any, group: str) -> Array:
        """Mark the models that have one of some terms, or are among some models."""
        found = np.zeros(len(self.names), bool)
        for member in [members] if isinstance(members, str) else members:
            is_model = np.array([name == member for name in self.names])
            # A name that is both a model's and a term's is taken for the term.
            label = self.label_of(member) if member in self.has or not is_model.any() else None
            if label is None and not is_model.any():
                raise ValueError(
                    f"{member!r} in group {group!r} is not among the models {self.names} or terms "
                    f"{list(self.has)}."
                )
            found |= is_model if label is None else self.has[label]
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
