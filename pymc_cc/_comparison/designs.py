"""Tell whether a coefficient keeps its meaning from one design matrix to another.

It does if it is still estimable in the design that has the columns of both. The two models are
then that one with some coefficients at zero. Other contrasts, another reference level or a centred
predictor make the joint design singular, in just the columns whose meaning they change.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from pymc_cc._model import Term
from pymc_cc._numerics import Array

_SINGULAR = 1e-10  # a singular value this small, relative to the largest, is zero but for rounding
_NO_PART = 1e-6  # a column with less weight in a linear dependence is no part of it


def _in_one_design(term: Term, other: Term) -> bool:
    """Tell whether another term can take over from this one."""
    if term.predictor is None or other.predictor is None or other.kind in ("offset", "smooth"):
        return False
    if term.predictor.prefix != other.predictor.prefix:
        return False
    # The mean of group-specific effects acts as a common effect.
    return term.grouping == other.grouping or (other.has_mean and not term.grouping)


class Designs:
    """The distinct columns of all the Bambi models, with their rows in one order.

    Attributes
    ----------
    columns : dict
        By term, the numbers of its columns.
    """

    def __init__(self, terms: Mapping[str, Sequence[Term]], orders: Mapping[str, Array | None]):
        self._terms = terms
        self._distinct: list[Array] = []
        self.columns: dict[Term, list[int]] = {}
        numbers: dict[bytes, int] = {}
        for model, own in terms.items():
            order = orders.get(model)
            for term in own:
                self.columns[term] = []
                if term.predictor is None:
                    continue
                for column in (term.columns if order is None else term.columns[order]).T:
                    content = (column.astype(np.float32) + 0.0).tobytes()
                    if content not in numbers:
                        numbers[content] = len(self._distinct)
                        self._distinct.append(column)
                    self.columns[term].append(numbers[content])

    @cached_property
    def _triangle(self) -> Array:
        """A small matrix whose columns have the same linear dependences."""
        matrix = np.column_stack(self._distinct)
        lengths = np.linalg.norm(matrix, axis=0)
        return np.linalg.qr(matrix / np.where(lengths, lengths, 1), "r")

    def around(self, term: Term, model: str) -> frozenset[int]:
        """Return a model's columns in the part of the design that a term belongs to."""
        alike = [other for other in self._terms[model] if _in_one_design(term, other)]
        return frozenset(column for other in alike for column in self.columns[other])

    def is_estimable(self, term: Term, own: frozenset[int], other: frozenset[int]) -> bool:
        """Tell whether a term of one design is estimable beside the columns of another."""
        if other <= own or own <= other:
            return True
        joint = sorted(own | other)
        dependences = null_space(self._triangle[:, joint], _SINGULAR)
        involved = dependences[np.isin(joint, self.columns[term])]
        return bool(np.all(np.abs(involved) < _NO_PART))
