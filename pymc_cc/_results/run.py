"""One index in a finished run: its draws, its values, and their conditional probabilities."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._numerics import Array, column_chunks
from pymc_cc._results.elements import positions_by_labels
from pymc_cc._results.groups import SAMPLE_DIMS, groups_of, statistics_of, with_sample_dims
from pymc_cc._results.own_part import OwnPart
from pymc_cc._results.statistics import CHANCE, CHANGED, PROBABILITIES_FROM, TAG, by_value
from pymc_cc._results.weights import WeightRecord, without_weights

NAMES_ATTRIBUTE = "cc_value_names"  # JSON, because NetCDF attributes cannot hold a dict
GIVEN_ATTRIBUTE = "cc_given"  # what `draws_given` has conditioned a posterior on
MAX_COMMON_VALUES = 12  # as many as a table or a plot can show
ALL = slice(None)


def name_of(variable: Any) -> str:
    """Accept a variable wherever its name will do."""
    return getattr(variable, "name", variable)


def _were_picked(posterior: xr.Dataset) -> bool:
    """Tell whether the draws may have been chosen by their values, and not just cut or thinned."""
    return GIVEN_ATTRIBUTE in posterior.attrs or len(np.unique(np.diff(posterior["draw"]))) > 2


class Changes(NamedTuple):
    """How often the draws of an index differ from those before them."""

    by_chain: Array
    by_element: Array


@dataclass
class IndexRun:
    """The draws of one index, with the statistics of the step that moved it, if it was ours.

    A trace can fill most of the memory, so whatever reads all of it does so in `chunks`.
    """

    name: str
    posterior: xr.Dataset
    statistics: dict[str, Array]
    weights: WeightRecord | None = None
    positions: Array | None = None
    """Where the step's statistics show each element to have been in the variable it sampled."""
    is_tagged: bool = False
    """Whether those positions are proven, and not just in keeping with the draws."""

    @classmethod
    def read(cls, idata: Any, index: Any) -> "IndexRun":
        """Find an index in a result."""
        groups, name = groups_of(idata), name_of(index)
        if "posterior" not in groups:
            raise ValueError("The result has no posterior. Pass what pm.sample returned.")
        posterior = with_sample_dims(groups["posterior"])
        discrete = [str(key) for key, x in posterior.items() if x.dtype.kind in "iub"]
        if name not in discrete:
            problem = "is not discrete" if name in posterior else "is not in the posterior"
            raise ValueError(f"'{name}' {problem}. The discrete variables are {discrete}.")
        label, statistics = statistics_of(name, groups.get("sample_stats"), posterior)
        if _were_picked(posterior):
            # Weights and probabilities average over values that the picking may have ruled out.
            kept = without_weights(statistics).items()
            statistics = {short: x for short, x in kept if not short.startswith(CHANCE)}
        own = OwnPart(name, label, statistics, posterior)
        is_tagged = TAG + name in statistics
        return cls(name, posterior, own.statistics, own.weights, own.positions, is_tagged)

    @property
    def record(self) -> WeightRecord | None:
        """The weights of a scalar's values."""
        return self.weights if self.is_scalar else None

    def positions_in(self, model: Any, shape: tuple[int, ...]) -> Array:
        """Return where each element lies in the model's variable, which has the given shape."""
        found = self.positions if self.is_tagged else None
        if found is None:
            found = positions_by_labels(self.variable, model, shape)
        if found is None and self.n_elements == np.prod(shape):
            found = self.positions
        if found is None:
            raise ValueError(
                f"The elements of '{self.name}' in this result cannot be matched with the model's. "
                "Give them back the model's coords, or pass the result as pm.sample returned it."
            )
        return found

    def in_model_order(self, value: Any, model: Any, shape: tuple[int, ...]) -> Any:
        """Lay a value, or its names, out like the model's variable."""
        positions = self.positions_in(model, shape)
        if len(positions) != np.prod(shape):
            raise ValueError(
                f"This result holds only some elements of '{self.name}', whose prior odds are not "
                "those of the whole. Pass the whole result, or use inclusion_bayes_factors."
            )
        return np.ravel(self.value_of(value))[np.argsort(positions)].reshape(shape).tolist()

    # The draws

    @property
    def variable(self) -> xr.DataArray:
        return self.posterior[self.name]

    @cached_property
    def draws(self) -> Array:
        """The index with axes chain, draw and element."""
        draws = self.variable.values.reshape(*self.variable.shape[:2], -1)
        return draws.view(np.int8) if draws.dtype == bool else draws

    @property
    def n_chains(self) -> int:
        return len(self.draws)

    @property
    def n_draws(self) -> int:
        """The number of draws in all chains together."""
        return self.draws.shape[0] * self.draws.shape[1]

    @property
    def n_elements(self) -> int:
        return self.draws.shape[-1]

    @property
    def is_scalar(self) -> bool:
        return self.n_elements == 1

    def chunks(self) -> Iterator[slice]:
        """Cut the elements into groups whose draws are small enough to copy."""
        return column_chunks(self.n_draws, self.n_elements)

    @cached_property
    def changes(self) -> Changes:
        """Count the changes from one recorded draw to the next."""
        any_changed = np.zeros((self.n_chains, self.draws.shape[1] - 1), bool)
        by_element = np.zeros(self.n_elements, int)
        for elements in self.chunks():
            changed = self.draws[:, 1:, elements] != self.draws[:, :-1, elements]
            any_changed |= changed.any(-1)
            by_element[elements] = changed.sum((0, 1), dtype=np.int32)
        return Changes(any_changed.sum(1), by_element)

    @property
    def switches(self) -> Array:
        """By chain, the draws on which the index changed. Our steps see what thinning hides."""
        if not self.statistics:
            return self.changes.by_chain
        switched = self.statistics.get(CHANGED + self.name, self.statistics["switched"])
        return np.maximum(self.changes.by_chain, np.count_nonzero(switched, 1))

    @property
    def continuous(self) -> dict[str, xr.DataArray]:
        """The posterior's continuous variables, less any summary that the user has added."""
        return {name: x for name, x in self.others.items() if x.dtype.kind == "f"}

    @property
    def others(self) -> dict[str, xr.DataArray]:
        """Every other numeric variable that has draws."""
        return {
            str(name): x
            for name, x in self.posterior.items()
            if name != self.name and x.dtype.kind in "fiub" and x.size and x.dims[:2] == SAMPLE_DIMS
        }

    @cached_property
    def element_labels(self) -> pd.Index:
        """The elements' labels, from the model's coords."""
        dims = self.variable.dims[2:]
        axes = [pd.Index(self.variable[dim].values, name=dim) for dim in dims]
        if len(axes) == 1:
            return axes[0]
        return pd.MultiIndex.from_product(axes) if axes else pd.Index([self.name])

    def describe_element(self, element: int) -> str:
        """Name an element as ArviZ does."""
        return describe_element(self.variable, element)

    # The values

    @cached_property
    def visited_values(self) -> list[int]:
        low, high = int(self.draws.min()), int(self.draws.max())
        if high - low <= 1:
            return sorted({low, high})
        return sorted(self._visit_counts)

    @cached_property
    def _visit_counts(self) -> Counter[int]:
        total: Counter[int] = Counter()
        for elements in self.chunks():
            values, counts = np.unique(self.draws[..., elements], return_counts=True)
            total.update(dict(zip(values.tolist(), counts.tolist())))
        return total

    @cached_property
    def values(self) -> list[int]:
        """The values that the step weighed, and those that were visited."""
        if self.record:
            return self.record.values
        values = {*self.visited_values, *self._recorded_probabilities}
        if self._lowest_value is not None:
            values.add(self._lowest_value)
        return sorted(values)

    @cached_property
    def common_values(self) -> list[int]:
        """The values worth showing, in order."""
        if len(self.values) <= MAX_COMMON_VALUES:
            return self.values
        return sorted(value for value, _ in self._visit_counts.most_common(MAX_COMMON_VALUES))

    @property
    def is_indicator(self) -> bool:
        return {*self.visited_values, *self._recorded_probabilities} <= {0, 1}

    # Their names

    @cached_property
    def names(self) -> dict[int, str]:
        """The names that `with_names` gave to the values."""
        saved = json.loads(self.variable.attrs.get(NAMES_ATTRIBUTE, "{}"))
        return {int(value): name for value, name in saved.items()}

    def labels_of(self, values: list[int]) -> list[int | str]:
        """Replace the values that have names by those names."""
        return [self.names.get(value, value) for value in values]

    def value_of(self, name_or_value: Any) -> Any:
        """Turn a name, or a vector's list of names, into values. Values pass through unchanged."""
        if isinstance(name_or_value, str):
            for value, name in self.names.items():
                if name == name_or_value:
                    return value
            if self.names:
                remedy = f"Its names are {list(self.names.values())}."
            else:
                remedy = "Give an integer, or name the values first with with_names."
            raise ValueError(f"{name_or_value!r} is not a value of '{self.name}'. {remedy}")
        if np.asarray(name_or_value).dtype.kind in "UO" and np.ndim(name_or_value):
            return [self.value_of(part) for part in name_or_value]
        return name_or_value

    def describe(self, value: Any) -> str:
        """Say which model a value, or a name, stands for: by its name, or else as ``m = 1``."""
        value = np.asarray(self.value_of(value))
        if value.size == 1 and value.item() in self.names:
            return self.names[value.item()]
        if self.names and value.ndim:
            labels = map(str, self.labels_of(value.ravel().tolist()))
            return f"{self.name} = [{', '.join(labels)}]"
        return f"{self.name} = {value.tolist()}"

    # Each draw's estimate of their probabilities

    def visits(self, value: Any) -> Array:
        """Mark the draws at which the index has this value, or the value with this name."""
        value = self.value_of(value)
        if np.size(value) != self.n_elements or np.asarray(value).dtype.kind not in "iub":
            raise ValueError(
                f"{value!r} is not a value of '{self.name}', which has {self.n_elements} "
                "integer element(s)."
            )
        wanted = np.ravel(value)
        matches = np.ones(self.draws.shape[:2], bool)
        for elements in self.chunks():
            matches &= (self.draws[..., elements] == wanted[elements]).all(-1)
        return matches

    @cached_property
    def _recorded_probabilities(self) -> dict[int, Array]:
        if self.record:
            probabilities = np.exp(self.record.log_probabilities())
            return {value: probabilities[..., [i]] for i, value in enumerate(self.record.values)}
        for lowest, probabilities in by_value(self.statistics, PROBABILITIES_FROM).items():
            possible = np.flatnonzero(probabilities.any((0, 1))).tolist()
            return {lowest + i: probabilities[..., i : i + 1] for i in possible}
        return by_value(self.statistics, CHANCE)

    @cached_property
    def _lowest_value(self) -> int | None:
        """The value whose probability is what the recorded ones leave over, if there is one."""
        if not by_value(self.statistics, CHANCE) or self.record:
            return None
        lowest_recorded = min(self._recorded_probabilities)
        unrecorded = [x for x in self.visited_values if x not in self._recorded_probabilities]
        if not unrecorded:
            return lowest_recorded - 1
        if len(unrecorded) == 1 and unrecorded[0] < lowest_recorded:
            return unrecorded[0]
        return None

    def has_probabilities(self, value: int) -> bool:
        """Tell whether a value's probability is Rao-Blackwellised rather than counted."""
        return value in self._recorded_probabilities or value == self._lowest_value

    @property
    def is_rao_blackwellised(self) -> bool:
        return bool(self._recorded_probabilities)

    def probabilities(self, value: int, elements: Any = ALL) -> Array:
        """Return, by draw, some elements' conditional probabilities of a value, or their visits.

        A step may record unbiased estimates of the probabilities, which can stray outside 0 to 1.
        """
        if value in self._recorded_probabilities:
            return self._recorded_probabilities[value][..., elements]
        if value == self._lowest_value:
            others = [x[..., elements] for x in self._recorded_probabilities.values()]
            return 1 - np.sum(others, axis=0, dtype=float)
        return self.draws[..., elements] == value


def describe_element(variable: xr.DataArray, element: int) -> str:
    """Name one element of a variable that has draws, by its coords."""
    dims = variable.dims[2:]
    if not dims:
        return str(variable.name)
    place = np.unravel_index(element, variable.shape[2:])
    coords = (str(variable[dim].values[i]) for dim, i in zip(dims, place))
    return f"{variable.name}[{', '.join(coords)}]"
