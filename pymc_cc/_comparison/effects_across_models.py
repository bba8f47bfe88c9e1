"""The posterior of each parameter of a comparison, over the models that have it."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._comparison.effect import Effect, Part, effect_figures
from pymc_cc._comparison.findings import Entry, Findings
from pymc_cc._comparison.identity import Identities, Member, Parameter, as_in
from pymc_cc._comparison.predictions import computed
from pymc_cc._comparison.zeros import EntryLikelihood, absence_means_zero
from pymc_cc._model import Term, in_model_order
from pymc_cc._numerics import Array
from pymc_cc._results import with_sample_dims

_PLAIN_RATIO = 5  # of two posteriors' sizes, and of their widths; logit to probit is under 2


@dataclass(eq=False)
class _Row:
    """One element of a parameter."""

    parameter: Parameter
    label: str
    draws: dict[str, Array] = field(default_factory=dict)
    """By model."""


def _is_shown(parameter: Parameter) -> bool:
    """Leave out what Bambi only samples to compute something else."""
    is_smooth = parameter.first.term.kind == "smooth"
    return parameter.role not in (("", "weights") if is_smooth else ("offset",))


def _place_in_table(parameter: Parameter) -> tuple:
    """Order the rows as Bambi does: common effects, the family's, spreads, and groups' effects."""
    term = parameter.first.term
    if term.kind in ("intercept", "common"):
        return 0, term.prefix, len(term.factors)
    return ((3 if parameter.role == "" else 2) if term.kind == "group" else 1,)


def _elements(x: xr.DataArray, member: Member, identities: Identities) -> Iterator[Hashable]:
    """Yield what tells each element of a variable from the others, in any model."""
    term, model = member.term, identities.entries[member.model].model
    if term.predictor is None or member.variable not in term.variables.values():
        dims = x.dims[2:]
        # Positions in vectors of different lengths need not stand for the same things.
        lengths = tuple(x.sizes[dim] for dim in dims if not model.coords.get(dim))
        return product([lengths], *(map(str, x[dim].values) for dim in dims))
    columns, axes = identities.designs.columns[term], []
    for dim in model.named_vars_to_dims.get(member.variable) or ():
        is_of_columns = term.kind == "common" and dim == f"{term.name}_dim"
        if not (is_of_columns or dim.endswith("__expr_dim")):
            axes.append(list(map(str, model.coords[dim])))
        elif len(columns) > 1:
            # The empty cells of an interaction have equal columns.
            axes.append([f"{n} {columns[:i].count(n)}" for i, n in enumerate(columns)])
    return product(*axes)


def _rows_of(
    parameter: Parameter, posteriors: Mapping[str, xr.Dataset], identities: Identities
) -> tuple[list[_Row], dict[str, list[_Row]]]:
    """Return a parameter's rows; and by model, those of its variable's elements."""
    rows: dict[Hashable, _Row] = {}
    by_model: dict[str, list[_Row]] = {}
    for model, member in parameter.members.items():
        if member.variable not in posteriors.get(model, ()):
            continue
        x = in_model_order(posteriors[model][member.variable], identities.entries[model].model)
        coords = product(*(map(str, x[dim].values) for dim in x.dims[2:]))
        draws = np.moveaxis(x.values.reshape(*x.shape[:2], -1), -1, 0)
        by_model[model] = []
        for element, labels, own in zip(_elements(x, member, identities), coords, draws):
            label = f"{x.name}[{', '.join(labels)}]" if labels else str(x.name)
            row = rows.setdefault(element, _Row(parameter, label))
            row.draws[model] = own.astype(float)
            by_model[model].append(row)
    return list(rows.values()), by_model


def _zero_by_likelihoods(
    rows: Sequence[_Row], layout: Mapping[tuple, list[_Row]], entries: Mapping[str, Entry]
) -> Array:
    """Mark the rows that, when set to zero, give the likelihood of a model that lacks them."""
    names, places = list(entries), {row: i for i, row in enumerate(rows)}
    likelihoods = [EntryLikelihood(entry) for entry in entries.values()]

    def log_likelihood(model: int, point: Array) -> float:
        values = {
            variable: point[[places[row] for row in own]]
            for (name, variable), own in layout.items()
            if name == names[model]
        }
        return likelihoods[model](values)

    used = np.array([[name in row.draws for row in rows] for name in names], bool)
    point = np.array([next(iter(row.draws.values()))[0, -1] for row in rows])
    return absence_means_zero(used, point, log_likelihood)


def _zero_when_absent(
    rows: Sequence[_Row], layout: Mapping[tuple, list[_Row]], identities: Identities
) -> set[_Row]:
    """Find the rows that are zero in the models that lack them."""
    entries, is_zero_in = identities.entries, cache(identities.is_zero_in)
    found, unsettled = set(), set()
    for row in rows:
        parameter, lacking = row.parameter, entries.keys() - row.draws.keys()
        if not lacking.isdisjoint(parameter.members) and parameter.first.term.predictor:
            continue
        if not (parameter.first.term.predictor and all(entries[x].is_bambi for x in lacking)):
            unsettled.add(row)
        elif all(is_zero_in(parameter, model) for model in lacking):
            found.add(row)
    if unsettled and all(entry.estimator for entry in entries.values()):
        marks = _zero_by_likelihoods(rows, layout, entries)
        found |= {row for row, is_zero in zip(rows, marks) if is_zero and row in unsettled}
    return found


def _add_deterministic(
    name: str, findings: Findings, posteriors: dict[str, xr.Dataset], parameters: list[Parameter]
) -> None:
    """Match a Deterministic by its name. Bambi's values for each row are computed only now."""
    taken = {x for p in parameters for x, member in p.members.items() if member.variable == name}
    of_pymc = [x for x in parameters if x.first.variable == name and not x.first.term.predictor]
    found: dict[Hashable, Parameter] = {None: of_pymc[0]} if of_pymc else {}
    for model, posterior in posteriors.items():
        entry = findings.entries[model]
        if entry.is_bambi and name in entry.model.named_vars and name not in posterior:
            sampled = entry.as_sampled({"posterior": posterior})
            assert sampled is not None
            posteriors[model] = posterior = posterior.merge(computed(entry.model, name, sampled))
        if model in taken or name not in posterior:
            continue
        key: Hashable = None
        if predictors := [x.predictor for x in entry.terms if x.predictor]:
            order = findings.orders.get(model, np.zeros(0))
            is_in_step = order is not None and bool((np.diff(order) > 0).all())
            key = predictors[0].family, predictors[0].response, is_in_step or model
        member = Member(name, Term.of_variable(name), model)
        found.setdefault(key, Parameter()).members[model] = member
    parameters += [x for x in found.values() if x not in parameters]


def _is_asked_for(parameter: Parameter, name: str) -> bool:
    return any(
        name in (x.variable, as_in(x.variable, model))
        or (parameter.role == "" and x.term.predictor is not None and x.term.is_called(name))
        for model, x in parameter.members.items()
    )


def _scale_notes(rows: Sequence[_Row]) -> list[str]:
    """Point out the PyMC variables whose name may hide two different things."""
    notes: dict[Parameter, str] = {}
    for row in rows:
        members = row.parameter.members
        if row.parameter in notes or all(
            x.term.predictor and x.model == m for m, x in members.items()
        ):
            continue
        sizes = {model: np.sqrt(np.mean(x**2)) for model, x in row.draws.items()}
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        low, high = row.draws[small], row.draws[large]
        if sizes[large] > _PLAIN_RATIO * sizes[small] and high.std() > _PLAIN_RATIO * low.std():
            notes[row.parameter] = (
                f"'{row.label}' is {high.mean():.3g} ± {high.std():.2g} in model {large!r}, and "
                f"{low.mean():.3g} ± {low.std():.2g} in model {small!r}. They were averaged for "
                "having one name. If their units differ, give each a name of its own."
            )
    return list(notes.values())


def rows_across_models(
    table: pd.DataFrame,
    findings: Findings,
    results: Mapping[str, xr.Dataset],
    var_names: Sequence[str] | None,
) -> tuple[dict[str, Effect], list[str]]:
    """Return a row for each element of each parameter, by its label, and some notes."""
    identities = Identities(findings.entries, findings.orders)
    posteriors = {x: with_sample_dims(results[x]) for x in identities.entries if x in results}
    parameters = sorted(filter(_is_shown, identities.parameters), key=_place_in_table)
    free = set(parameters)
    for name in dict.fromkeys(var_names or ()):
        _add_deterministic(name, findings, posteriors, parameters)
    rows: list[_Row] = []
    layout: dict[tuple, list[_Row]] = {}
    for parameter in parameters:
        own, by_model = _rows_of(parameter, posteriors, identities)
        rows += own
        if parameter in free:
            layout |= {(x, parameter.members[x].variable): found for x, found in by_model.items()}
    zeros = _zero_when_absent([row for row in rows if row.parameter in free], layout, identities)
    n_meanings = Counter(row.label for row in rows)

    if var_names is not None:
        chosen = {x: [row for row in rows if _is_asked_for(row.parameter, x)] for x in var_names}
        if unknown := [name for name, found in chosen.items() if not found]:
            names = list(dict.fromkeys(x.first.variable for x in parameters))
            raise ValueError(f"No model has '{unknown[0]}'. Choose var_names from {names}.")
        rows = [row for found in chosen.values() for row in found]

    log_weights, effects = table["log_evidence"] + np.log(table["prior"]), {}
    for row in rows:
        models = list(row.draws)
        parts = [Part(x, log_weights[m], table["log_mcse"][m]) for m, x in row.draws.items()]
        is_optional = len(models) < len(table)
        probability = table["probability"][models].sum() if is_optional else 1.0
        figures = effect_figures(probability, parts, row in zeros or not is_optional)
        label = as_in(row.label, models[0]) if n_meanings[row.label] > 1 else row.label
        effects[label] = Effect(figures, is_optional)
    return effects, _scale_notes(rows)
