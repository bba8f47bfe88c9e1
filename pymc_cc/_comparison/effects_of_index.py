"""The parameters of a model with an index, each on the draws at which it is in use."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_cc._comparison.effect import Effect, Part, effect_figures
from pymc_cc._comparison.in_use import InUse
from pymc_cc._model import ModelGraph
from pymc_cc._numerics import Array
from pymc_cc._results import IndexRun, positions_by_labels


class _Usage(NamedTuple):
    """Some configurations and the elements that each uses, from which the draws' use follows."""

    configurations: Array
    marks: Array
    draws_of: Callable[[int], Array]
    """Marks the draws at which an element is in use."""
    probability_of: Callable[[int], float]


def _places(in_use: InUse, runs: Sequence[IndexRun], name: str) -> Array:
    """Return where each element of a variable in the result lies in the model's variable."""
    x, shape, model = runs[0].posterior[name], in_use.shapes[name], in_use.graph.model
    for run in runs:
        # An index knows its elements under any labels, and so places those that share its dims.
        if x.dims == run.variable.dims and shape == in_use.graph.parameters[run.name].shape:
            return run.positions_in(model, shape)
    if (found := positions_by_labels(x, model, shape)) is None:
        raise ValueError(
            f"The elements of '{name}' in this result cannot be matched with the model's. Give "
            "them back the model's coords."
        )
    return found


def _usage(in_use: InUse, runs: Sequence[IndexRun]) -> _Usage:
    """Find what each draw uses. Probabilities are Rao-Blackwellised where one index decides."""
    columns: list[tuple[IndexRun, int]] = []
    for run in runs:
        parameter = in_use.graph.parameters[run.name]
        if run.n_elements != parameter.size:
            raise ValueError(
                f"This result holds only some elements of '{run.name}'. Pass the whole result, and "
                "select rows of the table."
            )
        order = np.argsort(run.positions_in(in_use.graph.model, parameter.shape))
        columns += [(run, element) for element in order]
    draws = np.column_stack([run.draws[..., element].ravel() for run, element in columns])

    def marginal(column: int, value: int) -> float:
        run, element = columns[column]
        return float(np.clip(run.probabilities(value, element).mean(dtype=float), 0, 1))

    if len(columns) == 1:
        values = np.array(runs[0].values)
        marks = np.array([in_use.at(value) for value in values[:, None]])
        probabilities = np.array([marginal(0, value) for value in values])
        positions = np.searchsorted(values, draws[:, 0])
        return _Usage(
            values[:, None],
            marks,
            lambda i: marks[positions, i],
            lambda i: probabilities @ marks[:, i] / probabilities.sum(),
        )
    if switches := in_use.as_switches(draws):
        singles, marks = switches
        indicators = singles[1:].argmax(1)

        def draws_of(i: int) -> Array:
            return marks[0, i] | draws[:, indicators[marks[1:, i]]].any(1)

        def probability_of(i: int) -> float:
            own = indicators[marks[1:, i]]
            return marginal(own[0], 1) if len(own) == 1 and not marks[0, i] else draws_of(i).mean()

        return _Usage(singles, marks, draws_of, probability_of)
    configurations, positions = np.unique(draws, axis=0, return_inverse=True)
    marks = np.array([in_use.at(configuration) for configuration in configurations])
    positions = positions.ravel()
    return _Usage(
        configurations, marks, lambda i: marks[positions, i], lambda i: marks[positions, i].mean()
    )


def _last_draw(in_use: InUse, runs: Sequence[IndexRun]) -> Array:
    """Return the last draw, with initial values for the variables that the result lacks."""
    graph, posterior, parts = in_use.graph, runs[0].posterior, [np.zeros(0)]
    for name in in_use.free:
        values = graph.scales[name].natural(graph.initial_values())[0].astype(float).ravel()
        if name in posterior:
            values[_places(in_use, runs, name)] = posterior[name].values[0, -1].ravel()
        parts.append(values)
    return np.concatenate(parts)


def rows_of_index(
    graph: ModelGraph, runs: Sequence[IndexRun], var_names: Sequence[str] | None
) -> dict[str, Effect]:
    """Return a row for each element, by its label."""
    posterior, indices = runs[0].posterior, [run.name for run in runs]
    free = [name for name in graph.parameters if name not in indices and name in posterior]
    derived = [x.name for x in graph.model.deterministics if x.name in posterior]
    if unknown := [name for name in var_names or () if name not in free + derived]:
        raise ValueError(
            f"'{unknown[0]}' is no parameter here. Choose var_names from {free + derived}."
        )
    names = free if var_names is None else var_names
    in_use = InUse(graph, indices, [name for name in names if name in derived])
    usage = _usage(in_use, runs)
    means_zero = in_use.means_zero(usage.configurations, usage.marks, _last_draw(in_use, runs))
    direct = set(derived).union(*(graph.reads[x] for x in in_use.likelihood.term_names))
    rows = {}
    for name in names:
        x = posterior[name]
        places = in_use.slices[name].start + _places(in_use, runs, name)
        labels = product(*(map(str, x[dim].values) for dim in x.dims[2:]))
        for coords, place, draws in zip(labels, places, x.values.reshape(runs[0].n_draws, -1).T):
            used = usage.draws_of(place)
            part = Part((draws.reshape(x.shape[:2]) if used.all() else draws[used][None]) * 1.0)
            label = f"{name}[{', '.join(coords)}]" if coords else name
            figures = effect_figures(usage.probability_of(place), [part], means_zero[place])
            # A hyperparameter is unused only if all its children are, which no draw may show.
            is_optional = not (usage.marks[:, place] if name in direct else used).all()
            rows[label] = Effect(figures, is_optional)
    return rows
