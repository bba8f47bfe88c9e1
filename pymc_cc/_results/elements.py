"""Find where the elements of a result were in the model, after any sorting, selecting or renaming.

PyMC gives a vector statistic an axis of its own, which does not follow the posterior's. So a step
records a tag for each element: its value plus a code of its label.
"""

import zlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._numerics import Array, block_means, column_chunks

_MAX_COMPARED = 20_000_000  # numbers; of a larger trace, evenly spaced draws are compared
_N_BLOCKS = 10  # in each chain
_SURELY_APART = 5.0  # standard errors
_HARDLY_APART = 0.01  # rare visits come in clumps, so their standard errors are too small
_NOT_FOUND = -1


def _label_codes(coords: Mapping[Hashable, Iterable]) -> Array:
    """Give each element a number that depends on its labels, but not on the order of the dims."""
    codes = np.zeros((), np.int64)
    for dim, labels in coords.items():
        of_dim = [zlib.crc32(f"{dim}={label}".encode()) for label in labels]
        codes = np.add.outer(codes, of_dim)
    return codes.ravel() % 2**30


def codes_in_model(model: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Return the codes of the labels that PyMC will give to a variable's elements."""
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    coords: dict[Hashable, Iterable] = {}
    for axis, (dim, length) in enumerate(zip(dims, shape)):
        labels = model.coords.get(dim)
        is_labelled = labels is not None and len(labels) == length
        coords[dim or f"{name}_dim_{axis}"] = pd.Index(labels) if is_labelled else range(length)
    codes = _label_codes(coords)
    return codes if len(codes) == np.prod(shape) else np.zeros(np.prod(shape), np.int64)


def _codes_in_result(variable: xr.DataArray) -> Array:
    return _label_codes({dim: variable[dim].to_index() for dim in variable.dims[2:]})


def _look_up(wanted: Array, known: Array) -> Array:
    """Return the position of each wanted key, if it is known exactly once."""
    keys, first, counts = np.unique(known, return_index=True, return_counts=True)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where((keys[places] == wanted) & (counts[places] == 1), first[places], _NOT_FOUND)


def _histories(series: Array, like: Array) -> Array:
    """Sum up each column's changes in one number, on the scale of the tags ``like``."""
    stride = like.size // _MAX_COMPARED + 1
    series = series[:, ::stride].astype(like.dtype).reshape(-1, series.shape[-1])
    weights = np.random.default_rng(0).integers(2**62, size=len(series))
    return np.einsum("i,ij->j", weights, series - series[0], dtype=np.int64)


def positions_by_tags(variable: xr.DataArray, tags: Array) -> Array | None:
    """Recognise elements by their changes and, if those are alike, by their labels."""
    draws = variable.values.reshape(*variable.shape[:2], -1)
    history, tags_history = _histories(draws, tags), _histories(tags, tags)
    first_tags = (_codes_in_result(variable) + draws[0, 0]).astype(tags.dtype)
    by_label = _look_up(history + first_tags, tags_history + tags[0, 0])
    found = np.where(by_label == _NOT_FOUND, _look_up(history, tags_history), by_label)
    if _NOT_FOUND not in found:
        return found
    return np.arange(len(history)) if np.array_equal(history, tags_history) else None


def positions_by_labels(variable: xr.DataArray, model: Any, shape: tuple[int, ...]) -> Array | None:
    """Recognise elements by the model's coords alone."""
    found = _look_up(_codes_in_result(variable), codes_in_model(model, str(variable.name), shape))
    return None if _NOT_FOUND in found else found


def has_default_labels(variable: xr.DataArray) -> bool:
    """Tell whether the elements are still numbered as PyMC numbers those that have no dims."""
    return all(
        dim == f"{variable.name}_dim_{axis}"
        and np.array_equal(variable[dim], np.arange(variable.sizes[dim]))
        for axis, dim in enumerate(variable.dims[2:])
    )


def visits_agree(variable: xr.DataArray, probabilities: Mapping[int, Array]) -> bool:
    """Tell whether every element's visits bear out the probabilities that are in its position."""
    draws = variable.values.reshape(*variable.shape[:2], -1)
    n_chains, length, size = draws.shape
    for value, recorded in probabilities.items():
        for elements in column_chunks(n_chains * length, size):
            excess = (draws[..., elements] == value) - recorded[..., elements].astype(float)
            means = np.concatenate(block_means(excess, min(_N_BLOCKS, length)))
            error = means.std(0) / np.sqrt(len(means))
            if (np.abs(means.mean(0)) > _SURELY_APART * error + _HARDLY_APART).any():
                return False
    return True
