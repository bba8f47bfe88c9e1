"""Pseudo-priors for every configuration of an index, from Laplace fits at some of them."""

import numpy as np

from pymc_cc._fitting import Modes
from pymc_cc._model import Target
from pymc_cc._moves.kernel import Geometry, Proposer
from pymc_cc._numerics import Array, Generator, Shared, student_log_density, zero_where_undefined

N_HEAVIEST = 24  # the heaviest configurations, whose fits also serve those that have none


class FitTable(Shared):
    """Student-t fits at the configurations ``m``, the heaviest first.

    Attributes
    ----------
    used : ndarray
        For each configuration, the coordinates that its fit covers.
    factor : ndarray
        Their Cholesky factors, each in the first corner of an identity matrix.
    """

    def __init__(self, m: Array, used: Array, z: Array, factor: Array):
        self.m, self.used, self.z, self.factor = m, used, z, factor
        self.dims, self.width = used.sum(1), factor.shape[-1]
        self.columns = np.argsort(~used, 1, kind="stable")[:, : self.width]
        self.log_scale = np.log(np.diagonal(factor, 0, 1, 2)).sum(1)
        self.df = 4 + 1.5 * self.width  # a short segment's posterior is as skew as its prior
        self._rows = {setting.tobytes(): row for row, setting in enumerate(m)}

    @classmethod
    def of(cls, m: Array, modes: Modes, widening: float = 1.0) -> "FitTable":
        """Make a table whose fits cover all the coordinates."""
        everything = np.ones(modes.location.shape, bool)
        return cls(m, everything, modes.location, widening * modes.factor)

    def rows_of(self, m: Array) -> Array:
        """Return each configuration's own row, or -1."""
        return np.array([self._rows.get(setting.tobytes(), -1) for setting in m])

    def locate(self, m: Array) -> tuple[Array, Array]:
        """Return the row whose fit serves each configuration, and its pseudo-prior's centre."""
        rows = self.rows_of(m)
        if (lacking := rows < 0).any():
            rows[lacking] = np.abs(m[lacking, None] - self.m[:N_HEAVIEST]).sum(-1).argmin(1)
        return rows, self.z[rows]


class InterpolatedTable(FitTable):
    """Fits at rising values of a scalar. Between them the centre is interpolated.

    So neither set-up nor memory grows with the size of the support.
    """

    def locate(self, m: Array) -> tuple[Array, Array]:
        place = np.interp(m[:, 0], self.m[:, 0], np.arange(len(self.m)))
        nearest, below = np.rint(place).astype(int), place.astype(int)
        above = np.minimum(below + 1, len(self.m) - 1)
        between = self.z[below] + (place - below)[:, None] * (self.z[above] - self.z[below])
        return nearest, np.where(self.used[below] & self.used[above], between, self.z[nearest])


class TableProposer(Proposer):
    """Candidates from a table.

    A fit's pattern of used coordinates is only a guess for other configurations, so the rest are
    drawn from their priors before a candidate is scored.
    """

    def __init__(self, target: Target, table: FitTable):
        self.target, self.table = target, table

    def _log_weights(self, m: Array, z: Array, rows: Array, distance: Array) -> Array:
        table = self.table
        log_density = student_log_density(distance, table.df, table.dims[rows])
        log_density -= table.log_scale[rows]
        return zero_where_undefined(self.target.log_density(m, z, ~table.used[rows]) - log_density)

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        table = self.table
        rows, z = (x.repeat(n // len(m), 0) for x in table.locate(m))
        noise = rng.standard_normal((n, table.width))
        noise *= np.arange(table.width) < table.dims[rows, None]
        noise *= np.sqrt(table.df / rng.chisquare(table.df, (n, 1)))
        offsets = np.einsum("nij,nj->ni", table.factor[rows], noise)
        z[np.arange(n)[:, None], table.columns[rows]] += offsets
        self.target.draw_prior(m, z, ~table.used[rows], rng)
        return z, self._log_weights(m, z, rows, (noise**2).sum(1))

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        rows, (centre,) = self.table.locate(m[None])
        shape = self._geometry_at(rows[0])
        noise = np.linalg.solve(shape.factor, (z - centre)[shape.free])
        return float(self._log_weights(m[None], z[None], rows, noise @ noise)[0])

    def _geometry_at(self, row: int) -> Geometry:
        dim = int(self.table.dims[row])
        return Geometry(dim, self.table.used[row], self.table.factor[row, :dim, :dim])

    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one configuration."""
        return self._geometry_at(self.table.locate(m[None])[0][0])
