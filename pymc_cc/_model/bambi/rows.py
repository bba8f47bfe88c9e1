"""The rows of its table that a Bambi model uses, and whether two models use the same ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cc._model.bambi.models import predictors_of, response_of
from pymc_cc._numerics import Array


def _codes(values: Any) -> Array:
    """Return integers that are equal where the values are, whatever their dtype."""
    values = pd.Series(values)
    if pd.api.types.is_numeric_dtype(values):
        return pd.util.hash_array(values.to_numpy(np.float32, na_value=np.nan) + 0.0)
    return pd.util.hash_array(np.array(list(map(str, values)), object))


def _same_multiset(first: Array, second: Array) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def _categories(model: Any) -> tuple[str, ...]:
    response = response_of(model)
    if response.success is None:
        has_levels = response.categorical or response.coords
        return tuple(map(str, response.levels)) if has_levels else ()
    if not response.categorical:
        return ("0", "1")
    # A Bernoulli response is coded 1 for its success, and 0 for all the rest.
    levels, success = response.levels, str(response.success)
    if levels is None:
        (name,) = response.term.var_names
        levels = predictors_of(model)[0].design.data[name].unique()
    return " or ".join(sorted(set(map(str, levels)) - {success})), success


class Rows(NamedTuple):
    """A table, and the rows that are left once Bambi has dropped the incomplete ones."""

    table: pd.DataFrame
    kept: Array
    qualifier: Array | None
    """What belongs to the response but is not observed in PyMC: its trials, or its censoring."""
    categories: tuple[str, ...] = ()
    """What the codes of a categorical response stand for, or the columns of a multinomial one."""

    @classmethod
    def of(cls, model: Any) -> "Rows":
        """Read a Bambi model."""
        design = predictors_of(model)[0].design
        kept = model.data[design.data.columns].notna().all(axis=1).to_numpy()
        response = design.response
        is_qualified = response.kind == "proportion" or response.name.startswith("censored(")
        qualifier = response.design_matrix[:, 1] if is_qualified else None
        return cls(model.data, kept, qualifier, _categories(model))

    @property
    def labels(self) -> Array:
        return _codes(self.table.index[self.kept].to_flat_index())

    @property
    def is_numbered_afresh(self) -> bool:
        """Whether the labels are only positions, as after ``reset_index``."""
        return self.table.index.equals(pd.RangeIndex(len(self.table)))

    def column(self, name: Any) -> Array:
        return _codes(self.table[name][self.kept])


def _are_identical(first: Rows, second: Rows) -> bool:
    return first.table is second.table and np.array_equal(first.kept, second.kept)


def _common_columns(first: Rows, second: Rows) -> dict[Any, tuple[Array, Array]]:
    names = [x.table.columns.drop_duplicates(keep=False) for x in (first, second)]
    return {x: (first.column(x), second.column(x)) for x in names[0] if x in names[1]}


def partly_changed_columns(first: Rows, second: Rows) -> list[Any]:
    """Name the columns that have most of their values in common, but not all."""
    if _are_identical(first, second):
        return []
    return [
        name
        for name, (ours, theirs) in _common_columns(first, second).items()
        if np.isin(ours, theirs).mean() > 0.5 and not _same_multiset(ours, theirs)
    ]


def are_other_rows(first: Rows, second: Rows) -> bool:
    """Tell whether the labels show that two models kept different rows.

    Labels that differ may only have been reset, so the tables must bear them out.
    """
    if _are_identical(first, second) or _same_multiset(first.labels, second.labels):
        return False
    is_one_table = first.table.index.equals(second.table.index)
    are_from_one_table = not (first.is_numbered_afresh or second.is_numbered_afresh)
    are_from_one_table &= bool(np.isin(first.labels, second.labels).any())
    return is_one_table or are_from_one_table or bool(partly_changed_columns(first, second))


def row_identities(first: Rows, second: Rows) -> tuple[Array, Array]:
    """Describe each row of two tables by the columns that are alike but for their order."""
    pairs = list(_common_columns(first, second).values())
    alike = [(np.zeros(first.kept.sum(), np.uint64),) * 2]
    alike += [pair for pair in pairs if _same_multiset(*pair)]
    ours, theirs = (np.column_stack(columns) for columns in zip(*alike))
    return ours, theirs
