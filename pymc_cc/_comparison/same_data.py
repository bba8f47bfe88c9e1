"""Refuse models whose evidences are not probabilities, or densities, of the same thing."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._comparison.categories import observed_in_codes
from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model import (
    Measure,
    Rival,
    Rows,
    are_other_rows,
    observed_measures,
    observed_weights,
    partly_changed_columns,
    row_identities,
    same_values,
    variables_read,
)
from pymc_cc._numerics import Array

_LOG_SCALE, _LOGNORMAL = "on a log scale", "Give it the lognormal family and the plain values"
_TRANSFORMS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "in other units": (lambda y: y, np.zeros_like),
    _LOG_SCALE: (np.log, lambda y: -np.log(y)),
    "on the scale of log(1 + y)": (np.log1p, lambda y: -np.log1p(y)),
    "on a square-root scale": (np.sqrt, lambda y: -np.log(2 * np.sqrt(y))),
}
"""Each with the logarithm of its derivative."""

_JACOBIAN_TOLERANCE = 0.005  # absolute, since an error in it is an error in the log Bayes factor

_SAME_ROWS = (
    "Drop the incomplete rows once, with data.dropna(subset=...), and give every model that table; "
    "cc.submodels does so."
)


class _Observed(NamedTuple):
    """All that a model observes, element by element."""

    name: str
    values: Array
    measures: Array
    weights: Array
    constant: float
    """The sum of the Potentials that depend on no free variable, such as a Jacobian."""
    rows: Rows | None
    labels: set[Any]
    """The coords of a PyMC model's rows, unless they are only positions."""
    can_drop_tied: bool
    """False for a zero-sum normal, whose density is not that of the elements that are left."""

    @classmethod
    def of(cls, name: str, rival: Rival, codes: Array | None) -> "_Observed":
        model = rival.model
        values = observed_in_codes(rival, codes)
        measures, weights = (
            np.concatenate([np.zeros(0), *(np.ravel(table[x.name]) for x in model.observed_RVs)])
            for table in (observed_measures(model), observed_weights(model))
        )
        constant = _constant_of(model)
        can_drop = not any("ZeroSum" in type(rv.owner.op).__name__ for rv in model.observed_RVs)
        labels = _row_labels(model)
        return cls(name, values, measures, weights, constant, rival.rows, labels, can_drop)

    def without_tied(self) -> "_Observed":
        """Keep the elements that the density is of."""
        free = self.measures != Measure.TIED if self.can_drop_tied else slice(None)
        return self._replace(
            values=self.values[free], measures=self.measures[free], weights=self.weights[free]
        )

    def in_rising_order(self) -> "_Observed":
        order = np.lexsort([self.weights, self.measures, self.values])
        return self._replace(
            values=self.values[order], measures=self.measures[order], weights=self.weights[order]
        )


def _constant_of(model: Any) -> float:
    free = set(model.free_RVs)
    constants = [x for x in model.potentials if free.isdisjoint(variables_read(model, x))]
    if not constants:
        return 0.0
    values = BatchFunction([], flatten_graph(model.replace_rvs_by_values(constants)))()
    return float(sum(x.sum() for x in values))


def _row_labels(model: Any) -> set[Any]:
    if len(model.observed_RVs) != 1:
        return set()
    dims = model.named_vars_to_dims.get(model.observed_RVs[0].name) or [None]
    labels = model.coords.get(dims[0]) or ()
    is_position = set(labels) in ({*range(len(labels))}, {*range(1, len(labels) + 1)})
    return set() if is_position or len(set(labels)) < len(labels) else set(labels)


def _both(first: _Observed, second: _Observed) -> str:
    return f"Models {first.name!r} and {second.name!r}"


@np.errstate(all="ignore")
def _known_transform(y: Array, transformed: Array) -> tuple[str, float] | None:
    """Name the transform, and return its log Jacobian. It may have been standardised too."""
    y, transformed = np.sort(y), np.sort(transformed)
    for name, (function, log_derivative) in _TRANSFORMS.items():
        scale = transformed.std() / function(y).std()
        residuals = transformed - scale * function(y)
        if len(np.unique(y)) > 2 and residuals.std() < 1e-5 * transformed.std():
            return name, float((log_derivative(y) + np.log(scale)).sum())
    return None


def _check_jacobian(first: _Observed, second: _Observed) -> str:
    """Refuse other values, unless they are a transform whose Jacobian is there. Return a note."""
    are_densities = (np.append(first.measures, second.measures) == Measure.LENGTH).all()
    if are_densities and len(first.values) == len(second.values):
        for plain, other in (first, second), (second, first):
            if not (known := _known_transform(plain.values, other.values)):
                continue
            scale, log_jacobian = known
            if abs(other.constant - plain.constant - log_jacobian) < _JACOBIAN_TOLERANCE:
                return f"Model {other.name!r} has the data {scale}, with the Jacobian."
            remedy = _LOGNORMAL if scale == _LOG_SCALE else "Observe the same values in both"
            raise ValueError(
                f"{_both(first, second)} have different observed data: {other.name!r} has them "
                f"{scale}, so its evidence is a density of something else. {remedy}, or add the "
                f"log Jacobian to it: pm.Potential('jacobian', pt.constant({log_jacobian:.12g}))."
            )
        steps = np.diff(second.values[np.argsort(first.values)])
        if first.constant != second.constant and ((steps >= 0).all() or (steps <= 0).all()):
            return (
                f"{_both(first, second)} have the data on different scales. Their constant "
                "Potentials were taken for the Jacobian, unchecked."
            )
    raise ValueError(
        f"{_both(first, second)} have different observed data, so their evidences cannot be "
        "compared. Observe the same values in both, on the same scale or with the log Jacobian "
        "as a Potential."
    )


def _measure_fault(first: _Observed, second: _Observed) -> str | None:
    """Say how two models count the same elements differently, if they do."""
    if not np.allclose(first.weights, second.weights):
        return (
            f"{_both(first, second)} give the observations different weights, so they are models "
            "of different amounts of data. Use the same weights in both, and no total_size."
        )
    # Among densities, a censored zero and a hurdle's zero are the same event.
    has_densities = Measure.LENGTH in np.append(first.measures, second.measures)
    uncensored = [Measure.LENGTH] if has_densities else [Measure.COUNT]
    for one, other in (first, second), (second, first):
        if n := np.sum((one.measures == Measure.CENSORED) & np.isin(other.measures, uncensored)):
            return (
                f"Model {one.name!r} takes {n} of the observations as censored, and model "
                f"{other.name!r} as exact, so they have no Bayes factor. Censor them in both."
            )
        is_density = other.measures == Measure.LENGTH
        if n := np.sum((one.measures == Measure.COUNT) & is_density):
            return (
                f"Model {one.name!r} gives {n} of the observations a probability, and model "
                f"{other.name!r} a density. Their ratio depends on the units, and is no Bayes "
                "factor. Use families that are discrete at the same values, or let the continuous "
                "one give the probability of the interval that rounds to each value."
            )
        if ((one.measures == Measure.TIED) & is_density).any():
            return (
                f"Model {one.name!r} ties some observations to the others, as shares with a fixed "
                f"sum are, while model {other.name!r} gives all a density, so they have no Bayes "
                "factor. Use families with that constraint in both; or, for shares, leave the last "
                f"of each row out of {other.name!r}."
            )
    return None


def _matching_order(first: _Observed, second: _Observed) -> Array | None:
    """Return the place in the second table of each row of the first; None if some has none."""
    assert first.rows is not None and second.rows is not None
    described = []
    for one, identities in zip((first, second), row_identities(first.rows, second.rows)):
        responses = one.values.astype(np.float32).reshape(len(identities), -1) + 0.0
        described.append(np.column_stack([identities, responses.view(np.uint32)]))
    ours, theirs = (np.lexsort(x.T) for x in described)
    if not np.array_equal(described[0][ours], described[1][theirs]):
        return None
    return theirs[np.argsort(ours)]


def _check_rows(first: _Observed, second: _Observed) -> list[str]:
    """Refuse two tables from which different rows were dropped. Return notes."""
    ours, theirs = first.rows, second.rows
    are_labelled_alike = len(first.labels) == len(second.labels) and first.labels & second.labels
    if are_labelled_alike and first.labels != second.labels:
        raise ValueError(
            f"{_both(first, second)} have different observed data, since by their coords they "
            f"keep different rows. {_SAME_ROWS}"
        )
    if ours is None or theirs is None:
        return []
    if (sizes := (ours.kept.sum(), theirs.kept.sum()))[0] != sizes[1]:
        raise ValueError(
            f"{_both(first, second)} have different observed data, with {sizes[0]} and "
            f"{sizes[1]} rows. {_SAME_ROWS}"
        )
    if are_other_rows(ours, theirs):
        raise ValueError(
            f"{_both(first, second)} have different observed data, since they keep different "
            f"rows. {_SAME_ROWS}"
        )
    if ours.qualifier is not None and theirs.qualifier is not None:
        our_order = np.lexsort([ours.qualifier, first.values])
        their_order = np.lexsort([theirs.qualifier, second.values])
        if not np.array_equal(ours.qualifier[our_order], theirs.qualifier[their_order]):
            raise ValueError(
                f"{_both(first, second)} have different observed data: their numbers of trials, or "
                "their censoring, differ. Give both the same response."
            )
    if ours.is_numbered_afresh and (changed := partly_changed_columns(ours, theirs)):
        return [
            f"{_both(first, second)} have tables that differ in some values of {changed}. If they "
            "hold different rows, the models have no Bayes factor."
        ]
    return []


class Agreement(NamedTuple):
    """How the data of some models correspond."""

    notes: list[str]
    orders: dict[str, Array | None]
    """For each model that is out of step, where it has the first model's rows; None if unknown."""


def _check_order(first: _Observed, second: _Observed) -> Agreement:
    """Match the rows of two models that observe the same values."""
    is_in_step = same_values(first.values, second.values)
    if first.rows is None or second.rows is None:
        note = (
            f"{_both(first, second)} observe the same values in another order, which were taken "
            "for the same data."
        )
        return Agreement([], {}) if is_in_step else Agreement([note], {second.name: None})
    if is_in_step and first.rows.table is second.rows.table:
        return Agreement([], {})
    order = _matching_order(first, second)
    if order is None and not is_in_step:
        raise ValueError(
            f"{_both(first, second)} have different observed data: the same values, but in other "
            "rows, and not just in another order. Give both the same response."
        )
    return Agreement([], {} if order is None else {second.name: order})


def _check_pair(first: _Observed, second: _Observed) -> Agreement:
    notes = _check_rows(first, second)
    if len(first.values) != len(second.values):
        first, second = first.without_tied(), second.without_tied()
    rising = first.in_rising_order(), second.in_rising_order()
    if same_values(rising[0].values, rising[1].values):
        found = _check_order(first, second)
    else:
        found = Agreement([_check_jacobian(first, second)], {second.name: None})
    if fault := _measure_fault(*(rising if found.orders else (first, second))):
        raise ValueError(fault)
    return Agreement(notes + found.notes, found.orders)


def _kind(x: _Observed) -> tuple[bool, bool]:
    return bool(np.isin(x.measures, [Measure.UNKNOWN, Measure.MIXED]).any()), x.rows is None


def check_same_data(rivals: Mapping[str, Rival], codes: Mapping[str, Array]) -> Agreement:
    """Refuse models that have no Bayes factor. Data inside a Potential cannot be checked."""
    observed = [
        _Observed.of(name, rival, codes.get(name))
        for name, rival in rivals.items()
        if rival.model.observed_RVs or not rival.model.potentials
    ]
    found = Agreement([], {})
    for other in observed[1:]:
        notes, orders = _check_pair(observed[0], other)
        found.notes.extend(notes)
        found.orders.update(orders)
    # The first model may say too little to tell the others apart: it may have no table, say.
    for pair in pairwise(sorted(observed[1:], key=_kind)):
        _check_pair(*pair)
    return found
