"""The parameters of separate models, matched up from one model to the next."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._comparison.effect import Effect, Part, effect_figures
from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.zeros import Likelihood, absence_means_zero
from pymc_cc._model import Term
from pymc_cc._numerics import Array
from pymc_cc._results import with_sample_dims


@dataclass
class _Parameter:
    """One number that means the same in all the models that have it."""

    variable: str
    label: str
    term: Term | None
    """The term of a formula that it is a coefficient of, or the spread of."""
    draws: dict[str, Array] = field(default_factory=dict)


def _variables(entry: Entry) -> dict[str, Term | None]:
    """List a model's parameters as its user knows them, each with its term."""
    free = dict.fromkeys(rv.name for rv in entry.model.free_RVs)
    if not entry.is_bambi:
        return free
    by_order = sorted(entry.terms, key=lambda x: (x.prefix, len(x.factors)))
    fixed = {x.name: x for x in by_order if x.kind in ("intercept", "common")}
    groups = {x.name: x for x in entry.terms if x.kind == "group"}
    spreads = {x.hyperpriors["sigma"]: x for x in groups.values() if x.hyperpriors["sigma"] in free}
    hidden = {*fixed, *groups, *(f"{name}_offset" for name in groups)}
    return fixed | {name: None for name in free if name not in hidden} | spreads | groups


def _elements(entry: Entry, x: xr.DataArray, term: Term | None) -> Iterator[tuple[Hashable, str]]:
    """Yield what each element of a variable means, and its label."""
    dims = x.dims[2:]
    # Positions in vectors of different lengths need not stand for the same things.
    lengths = tuple(x.sizes[dim] for dim in dims if not entry.model.coords.get(dim))
    for position, coords in enumerate(product(*(map(str, x[dim].values) for dim in dims))):
        meaning: Hashable = x.name, coords, lengths
        if term and term.columns:
            column, response = divmod(position, x[0, 0].size // len(term.columns))
            meaning = term.prefix, term.link, term.columns[column], response
        elif term:
            meaning = term.key, term.link, x.name == term.name, frozenset(enumerate(coords))
        yield meaning, f"{x.name}[{', '.join(coords)}]" if coords else str(x.name)


class _Matched:
    """All the models' parameters, and where each model has them."""

    def __init__(
        self, entries: Mapping[str, Entry], posteriors: Mapping[str, Any], others: Sequence[str]
    ):
        self.entries = entries
        self.parameters: dict[Hashable, _Parameter] = {}
        self.meanings: dict[str, dict[str, list[Hashable]]] = {name: {} for name in entries}
        # The largest model comes first, so that the rows are in the order of its formula.
        for name in sorted(entries, key=lambda name: -len(entries[name].terms)):
            entry, variables = entries[name], _variables(entries[name])
            variables |= {x: None for x in others if x not in variables}
            posterior = posteriors[name]
            for variable, term in variables.items():
                if posterior is not None and variable in posterior:
                    self._add(name, entry, with_sample_dims(posterior)[variable], term)

    def _add(self, model: str, entry: Entry, x: xr.DataArray, term: Term | None) -> None:
        draws, variable = x.values.reshape(*x.shape[:2], -1), str(x.name)
        meanings = self.meanings[model][variable] = []
        for position, (meaning, label) in enumerate(_elements(entry, x, term)):
            parameter = self.parameters.setdefault(meaning, _Parameter(variable, label, term))
            parameter.draws[model] = draws[..., position].astype(float)
            meanings.append(meaning)

    def _is_dropped_whole(self, parameter: _Parameter) -> bool:
        """Tell whether the formulas without a coefficient have nothing in its place."""
        term = parameter.term
        lacking = [x for name, x in self.entries.items() if name not in parameter.draws]
        if term is None or term.kind == "intercept":
            return not lacking
        alike = [x for entry in lacking for x in entry.terms if x.prefix == term.prefix]
        return all(entry.is_bambi for entry in lacking) and not any(
            x.link != term.link or (x.factors, x.grouping) == (term.factors, term.grouping)
            for x in alike
        )

    def means_zero(self) -> Array:
        """Mark the parameters that are zero in the models that lack them."""
        parameters, names = list(self.parameters.values()), list(self.entries)
        estimators = [entry.estimator for entry in self.entries.values() if entry.estimator]
        if any(x.is_bambi for x in self.entries.values()) or len(estimators) < len(names):
            return np.array(list(map(self._is_dropped_whole, parameters)), bool)
        places = {meaning: i for i, meaning in enumerate(self.parameters)}
        likelihoods = [Likelihood.of(x.graph, x.readings) for x in estimators]

        def log_likelihood(model: int, point: Array) -> float:
            graph, meanings = likelihoods[model].graph, self.meanings[names[model]]
            natural = {
                name: point[[places[x] for x in meanings[name]]].reshape(graph.natural_shape(name))
                for name in graph.parameters
                if name in meanings
            }
            return likelihoods[model](natural)

        used = np.array([[name in x.draws for x in parameters] for name in names], bool)
        point = np.array([next(iter(x.draws.values()))[0, -1] for x in parameters])
        free = {name for x in estimators for name in x.graph.parameters}
        is_free = np.array([x.variable in free for x in parameters], bool)
        return absence_means_zero(used & is_free, point, log_likelihood) | used.all(0)


def _is_asked_for(parameter: _Parameter, name: str) -> bool:
    term = parameter.term
    is_coefficient = term is not None and term.name == parameter.variable
    return parameter.variable == name or bool(is_coefficient and term and term.is_called(name))


def rows_across_models(
    table: pd.DataFrame,
    entries: Mapping[str, Entry],
    posteriors: Mapping[str, xr.Dataset | None],
    var_names: Sequence[str] | None,
) -> dict[str, Effect]:
    """Return a row for each parameter, by its label."""
    matched = _Matched(entries, posteriors, var_names or ())
    parameters = list(zip(matched.parameters.values(), matched.means_zero()))
    if var_names is not None:
        if unknown := [n for n in var_names if not any(_is_asked_for(x, n) for x, _ in parameters)]:
            names = list(dict.fromkeys(x.variable for x, _ in parameters))
            raise ValueError(f"No model has '{unknown[0]}'. Choose var_names from {names}.")
        parameters = [pair for n in var_names for pair in parameters if _is_asked_for(pair[0], n)]

    log_weights = table["log_evidence"] + np.log(table["prior"])
    n_meanings = Counter(x.label for x in matched.parameters.values())
    rows = {}
    for parameter, means_zero in parameters:
        models = list(parameter.draws)
        parts = [Part(x, log_weights[m], table["log_mcse"][m]) for m, x in parameter.draws.items()]
        is_optional = len(models) < len(table)
        probability = table["probability"][models].sum() if is_optional else 1.0
        label = parameter.label
        if n_meanings[label] > 1:
            label += f" as in {models[0]!r}"
        rows[label] = Effect(effect_figures(probability, parts, means_zero), is_optional)
    return rows
