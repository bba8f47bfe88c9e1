"""The layout of the continuous variables that jump with an index, as one flat vector ``z``."""

from collections.abc import Collection

import numpy as np

from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values, slices_of, wrapped
from pymc_cc._numerics import Array, Shared


class Space(Shared):
    """Where each variable lies in ``z``, which is in PyMC's unconstrained space."""

    def __init__(self, graph: ModelGraph, names: Collection[str]):
        self.parameters = [p for name, p in graph.parameters.items() if name in names]
        self.names = [p.name for p in self.parameters]
        self.slices = slices_of(self.parameters)
        self.initial = self.flatten({p.name: p.initial for p in self.parameters}, float)
        self.dim = len(self.initial)
        self.transformed = self.mask_of(
            [p.name for p in self.parameters if p.transform is not None]
        )
        self.angles = self.mask_of([p.name for p in self.parameters if p.is_angle])
        self._centres = self.flatten({p.name: p.centre for p in self.parameters}, float)

    def wrapped(self, z: Array) -> Array:
        """Bring the angles in ``z``, or in rows of it, into the one turn that holds their mass."""
        return np.where(self.angles, wrapped(z, self._centres), z) if self.angles.any() else z

    def flatten(self, arrays: dict, dtype: type) -> Array:
        """Join one array, or one scalar, for each variable into a flat vector."""
        parts = [np.broadcast_to(arrays[p.name], p.shape).ravel() for p in self.parameters]
        return np.concatenate([np.zeros(0), *parts]).astype(dtype)

    def mask_of(self, names: Collection[str]) -> Array:
        """Mark the coordinates of some variables."""
        return self.flatten({name: name in names for name in self.names}, bool)

    def names_of(self, mask: Array) -> list[str]:
        """Name the variables that have a marked coordinate."""
        return [name for name, place in self.slices.items() if mask[place].any()]

    def values(self, z: Array) -> Values:
        """Split rows of ``z`` into the model's variables."""
        return {
            p.name: z[:, self.slices[p.name]].reshape(len(z), *p.shape) for p in self.parameters
        }

    def spread_terms(self, terms: Values) -> Array:
        """Lay log-density terms out over the coordinates, each on the first one that it covers."""
        n_rows = max(map(len, terms.values()), default=1)
        flat = np.zeros((n_rows, self.dim))
        for name, term in terms.items():
            term, place = term.reshape(len(term), -1), self.slices[name]
            stride = (place.stop - place.start) // term.shape[1]
            flat[:, place.start : place.stop : stride] = term
        return flat
