"""Allocations whose labels can switch: which elements share a value, whatever it is called."""

import numpy as np
import xarray as xr

from pymc_cc._numerics import Array
from pymc_cc._results.groups import SAMPLE_DIMS
from pymc_cc._results.run import MAX_COMMON_VALUES, IndexRun
from pymc_cc._results.statistics import CHANCE

_N_PAIRS = 300  # enough to meet every component that holds a twentieth of the elements
_SWITCHING = 0.03  # two equal components reach this when swapped on about 3% of the draws


def _some_pairs(n_elements: int) -> tuple[Array, Array]:
    """Choose pairs of distinct elements, the same ones on every call."""
    if n_elements * (n_elements - 1) // 2 <= _N_PAIRS:
        first, second = np.triu_indices(n_elements, 1)
        return first, second
    rng = np.random.default_rng(0)
    first = rng.integers(n_elements, size=_N_PAIRS)
    return first, (first + rng.integers(1, n_elements, size=_N_PAIRS)) % n_elements


def labels_switch(run: IndexRun) -> bool:
    """Tell whether whole groups of elements exchange their values, within chains or between them.

    Then some pairs share a value far more often than their own probabilities imply, and others far
    less often. An uncertain mixing weight, or a smooth hidden path, only does the first.
    """
    if run.n_elements < 3:
        return False
    first, second = (run.draws[..., elements] for elements in _some_pairs(run.n_elements))
    shared = (first == second).mean((0, 1))
    implied = sum(
        (first == value).mean((0, 1)) * (second == value).mean((0, 1))
        for value in run.common_values
    )
    excess = shared - implied
    if len(run.values) > MAX_COMMON_VALUES:
        # The rarer values were left out of what is implied, so leave them out of what is shared.
        excess -= ((first == second) & ~np.isin(first, run.common_values)).mean((0, 1))
    return bool(min(excess.clip(min=0).mean(), -excess.clip(max=0).mean()) > _SWITCHING)


def pairs_run(run: IndexRun) -> IndexRun:
    """Recast a run as indicators that pairs of elements share a value, to judge it by those."""
    first, second = _some_pairs(run.n_elements)
    labels = run.element_labels
    shared = xr.DataArray(
        run.draws[..., first] == run.draws[..., second],
        dims=(*SAMPLE_DIMS, "cc_pair"),
        coords={"cc_pair": [f"{labels[i]} with {labels[j]}" for i, j in zip(first, second)]},
    )
    statistics = {name: x for name, x in run.statistics.items() if not name.startswith(CHANCE)}
    return IndexRun(run.name, run.posterior.assign({run.name: shared}), statistics)
