"""Record what lets a result's reader tell a step's variables, and their elements, apart."""

import numpy as np

from pymc_cc._model import Target
from pymc_cc._numerics import Array, Shared
from pymc_cc._results import CHANGED, TAG, codes_in_model

_LONG = 2000  # elements; a longer vector's tags take one byte each, to keep the trace small


class RecordedElements(Shared):
    """The changes of each scalar of a joint index, and the tags of each vector's elements.

    Attributes
    ----------
    arrays : dict
        The type and the length of each statistic that is an array.
    """

    def __init__(self, target: Target):
        index, model = target.index, target.graph.source
        scalars = [p for p in index.parameters if p.size == 1 and index.size > 1]
        vectors = [p for p in index.parameters if p.size > 1]
        self.arrays = {
            TAG + p.name: (np.uint8 if p.size > _LONG else np.int32, p.size) for p in vectors
        }
        self.names = [*(CHANGED + p.name for p in scalars), *self.arrays]
        self._scalars = [index.slices[p.name].start for p in scalars]
        self._vectors = [
            (index.slices[p.name], codes_in_model(model, p.name, p.shape), dtype)
            for p, (dtype, _) in zip(vectors, self.arrays.values())
        ]

    def statistics(self, before: Array, after: Array) -> list[Array]:
        """Return the values of `names` for one transition of the index, or for rows of them."""
        changes = [1.0 * (before[..., i] != after[..., i]) for i in self._scalars]
        tags = [(after[..., place] + codes).astype(dtype) for place, codes, dtype in self._vectors]
        return changes + tags
