"""Read a result, whether ArviZ 0.23's InferenceData or ArviZ 1's DataTree."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._numerics import Array
from pymc_cc._results.statistics import COMMON, OTHER_CHANGED, WeightRecord, prefix

SAMPLE_DIMS = ("chain", "draw")
_ZARR_PREFIX = re.compile(r"^sampler_\d+__")


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return a result's groups as datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if isinstance(idata, Mapping) and not isinstance(idata, xr.Dataset):
        return dict(idata.items())
    raise TypeError(f"Expected the result of pm.sample, not {type(idata).__name__}.")


def result_like(example: Any, groups: dict[str, xr.Dataset]) -> Any:
    """Pack groups into the same kind of result as ``example``."""
    return (
        xr.DataTree.from_dict(groups)
        if isinstance(example, xr.DataTree)
        else type(example)(**groups)
    )


def with_sample_dims(dataset: xr.Dataset) -> xr.Dataset:
    """Put chains and draws first, restoring a chain axis that ``sel(chain=0)`` has dropped."""
    dataset = dataset if "chain" in dataset.dims else dataset.expand_dims("chain")
    return dataset.transpose(*SAMPLE_DIMS, ...)


def name_of(variable: Any) -> str:
    """Accept a variable wherever its name will do."""
    return getattr(variable, "name", variable)


@dataclass
class IndexRun:
    """The draws of one index, with the statistics of the step that moved it, if it was ours."""

    name: str
    posterior: xr.Dataset
    statistics: dict[str, Array]
    record: WeightRecord | None

    @classmethod
    def read(cls, idata: Any, index: Any) -> "IndexRun":
        """Find an index in a result."""
        groups, name = groups_of(idata), name_of(index)
        posterior = with_sample_dims(groups["posterior"])
        discrete = [str(key) for key, x in posterior.items() if x.dtype.kind in "iub"]
        if name not in discrete:
            problem = "is not discrete" if name in posterior else "is not in the posterior"
            raise ValueError(f"'{name}' {problem}. The discrete variables are {discrete}.")
        statistics = _statistics_of(name, groups.get("sample_stats"), posterior)
        return cls(name, posterior, statistics, WeightRecord.read(statistics))

    @property
    def variable(self) -> xr.DataArray:
        return self.posterior[self.name]

    @cached_property
    def draws(self) -> Array:
        """The index with axes chain, draw and element."""
        return self.variable.values.reshape(*self.variable.shape[:2], -1).astype(
            np.int64, copy=False
        )

    @property
    def continuous(self) -> dict[str, xr.DataArray]:
        """The posterior's continuous variables, less any summary that the user has added."""
        return {
            str(name): x
            for name, x in self.posterior.items()
            if x.dtype.kind == "f" and x.size and x.dims[:2] == SAMPLE_DIMS
        }

    @property
    def is_scalar(self) -> bool:
        return self.draws.shape[-1] == 1

    @cached_property
    def values(self) -> list[int]:
        """The values that the step weighed, or else those that were visited."""
        return self.record.values if self.record else np.unique(self.draws).tolist()

    def element_labels(self) -> pd.Index:
        """Label the elements with the model's coords."""
        dims = self.variable.dims[2:]
        axes = [pd.Index(self.variable[dim].values, name=dim) for dim in dims]
        if len(axes) == 1:
            return axes[0]
        return pd.MultiIndex.from_product(axes) if axes else pd.Index([self.name])

    def visits(self, value: Any) -> Array:
        """Mark the draws at which the index has this value."""
        if np.size(value) != self.draws.shape[-1] or np.asarray(value).dtype.kind not in "iub":
            raise ValueError(
                f"{value!r} is not a value of '{self.name}', which has {self.draws.shape[-1]} "
                "integer element(s)."
            )
        return (self.draws == np.ravel(value)).all(-1)

    def chances(self) -> Array:
        """Return, for a scalar index, each draw's estimate of the probability of each value."""
        if self.record:
            return np.exp(self.record.log_probabilities())
        return self.draws == np.array(self.values)


def _moves(label: str, name: str) -> bool:
    """Tell whether a step's label, the names of its indices joined by commas, includes a name."""
    return f",{name}," in f",{label},"


def _statistics_of(name: str, group: xr.Dataset | None, posterior: xr.Dataset) -> dict[str, Array]:
    keys = {_ZARR_PREFIX.sub("", str(key)): key for key in ([] if group is None else group)}
    labels = [
        key.removeprefix("cc_").removesuffix("_switched")
        for key in keys
        if re.fullmatch("cc_.*_switched", key)
    ]
    label = next((label for label in labels if _moves(label, name)), None)
    if group is None or label is None:
        return {}
    own = {
        key.removeprefix(prefix(label)): keys[key] for key in keys if key.startswith(prefix(label))
    }
    # An index called "m_other" has statistics that also start with the prefix of "m".
    own = {
        short: key
        for short, key in own.items()
        if not any(f"{label}_{short}".startswith(f"{x}_") for x in labels if len(x) > len(label))
    }
    # An index that another of our steps moves has a diagnosis of its own.
    for short in [short for short in own if short.startswith(OTHER_CHANGED)]:
        if any(_moves(x, short.removeprefix(OTHER_CHANGED)) for x in labels):
            del own[short]
    group = with_sample_dims(group[list(own.values())])
    if any(not group[dim].equals(posterior[dim]) for dim in SAMPLE_DIMS):
        group = group.sel({dim: posterior[dim].values for dim in SAMPLE_DIMS})
    statistics = {short: group[key].values for short, key in own.items()}
    if statistics["switched"].ndim > 2:
        # Two of our steps moved this index, and their weights cannot be told apart.
        return {short: statistics[short].max(-1) for short in COMMON}
    return statistics
