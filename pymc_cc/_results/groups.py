"""Open a result, whether ArviZ 0.23's InferenceData or ArviZ 1's DataTree, and find our part."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from pymc_cc._numerics import Array
from pymc_cc._results.statistics import COMMON, OTHER_CHANGED, POOR_FIT, prefix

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
    """Pack groups into the same kind of result as ``example``, with its attributes."""
    if isinstance(example, xr.DataTree):
        result = xr.DataTree.from_dict(groups)
    else:
        result = type(example)(**groups)
    if getattr(example, "attrs", None):
        result.attrs = dict(example.attrs)
    return result


def with_sample_dims(dataset: xr.Dataset) -> xr.Dataset:
    """Put chains and draws first, restoring a chain axis that ``sel(chain=0)`` has dropped."""
    dataset = dataset if "chain" in dataset.dims else dataset.expand_dims("chain")
    return dataset.transpose(*SAMPLE_DIMS, ...)


def _moves(label: str, name: str) -> bool:
    """Tell whether a step's label, the names of its indices joined by commas, includes a name."""
    return f",{name}," in f",{label},"


def _keys_of_step(label: str, labels: list[str], keys: dict[str, Hashable]) -> dict[str, Hashable]:
    """Map the short names of one step's statistics to their keys in the result."""
    # An index called "m_other" has statistics that also start with the prefix of "m".
    longer_prefixes = tuple(prefix(other) for other in labels if len(other) > len(label))
    own = {}
    for full_name, key in keys.items():
        if not full_name.startswith(prefix(label)) or full_name.startswith(longer_prefixes):
            continue
        short = full_name.removeprefix(prefix(label))
        if short.startswith(OTHER_CHANGED):
            neighbour = short.removeprefix(OTHER_CHANGED)
            if any(_moves(other, neighbour) for other in labels):
                continue  # another of our steps moves it, so it has a diagnosis of its own
        own[short] = key
    return own


def statistics_of(
    name: str, group: xr.Dataset | None, posterior: xr.Dataset
) -> tuple[str, dict[str, Array]]:
    """Return the label of the step of ours that moved an index, and its statistics unprefixed."""
    if group is None:
        return name, {}
    keys = {_ZARR_PREFIX.sub("", str(key)): key for key in group}
    labels = [match[1] for key in keys if (match := re.fullmatch("cc_(.*)_switched", key))]
    label = next((label for label in labels if _moves(label, name)), None)
    if label is None:
        return name, {}

    own = _keys_of_step(label, labels, keys)
    group = with_sample_dims(group[list(own.values())])
    if any(not group[dim].equals(posterior[dim]) for dim in SAMPLE_DIMS):
        group = group.sel({dim: posterior[dim].values for dim in SAMPLE_DIMS})
    statistics = {short: group[key].values for short, key in own.items()}
    if statistics["switched"].ndim > 2:
        # Two of our steps moved this index, and their weights cannot be told apart.
        shared = [short for short in (*COMMON, POOR_FIT) if short in statistics]
        statistics = {short: statistics[short].max(-1) for short in shared}
    return label, statistics
