"""Ways to draw and weigh candidates."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_cc._fitting import Fit, PseudoPrior, axis_offsets, central_differences
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.kernel import Proposer
from pymc_cc._numerics import Array, Generator


class ShiftedFit(PseudoPrior):
    """A fit that follows other steps' variables, by one Newton step from where it was made.

    The shift and stretch depend on those variables alone, so this is still a valid pseudo-prior.
    """

    def __init__(self, fit: Fit, posterior: Conditional):
        self.fit, self.posterior = fit, posterior
        self._centre, factor = fit.mixture.location[0], fit.mixture.factor[0]
        self._steps = np.linalg.norm(np.linalg.inv(factor), axis=0) ** -1 / 2
        self._covariance = (factor @ factor.T) / np.outer(self._steps, self._steps)
        self._stencil = self._centre + axis_offsets(posterior.dim) * self._steps
        self._reference = self._differences()
        self._map: tuple[Array, Array] | None = None
        self._stock = np.zeros((0, posterior.dim)), np.zeros(0)

    def _differences(self) -> tuple[Array, Array]:
        return central_differences(self.posterior.log_density(self._stencil))

    def forget(self) -> None:
        """Note that the other variables have moved."""
        self._map = None

    @np.errstate(all="ignore")
    def _shift_and_stretch(self) -> tuple[Array, Array]:
        if self._map is None:
            (slope, curvature), (old_slope, old_curvature) = self._differences(), self._reference
            stretch = np.sqrt(old_curvature / curvature)
            stretch = np.where((stretch > 1e-6) & (stretch < 1e6), stretch, 1.0)
            newton = stretch * self._steps * (self._covariance @ (stretch * slope - old_slope))
            shift = (1 - stretch) * self._centre + (newton if np.isfinite(newton).all() else 0.0)
            self._map = shift, stretch
        return self._map

    def draw(self, rng: Generator, n: int) -> tuple[Array, Array]:
        if len(self._stock[1]) < n:
            self._stock = self.fit.draw(rng, max(n, 2**14 // self.posterior.dim))
        (shift, stretch), (x, log_density) = self._shift_and_stretch(), self._stock
        self._stock = x[n:], log_density[n:]
        return shift + stretch * x[:n], log_density[:n] - np.log(stretch).sum()

    def log_density(self, x: Array) -> Array:
        shift, stretch = self._shift_and_stretch()
        return self.fit.log_density((x - shift) / stretch) - np.log(stretch).sum()


class ByValueProposer(Proposer):
    """A pseudo-prior for each of a few index values, over the coordinates that it uses.

    The others are proven not to matter, so they are drawn only for a candidate that is chosen.
    """

    def __init__(self, posteriors: list[Conditional], pseudo_priors: Sequence[PseudoPrior]):
        self._by_value = {t.m.tobytes(): (t, p) for t, p in zip(posteriors, pseudo_priors)}

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        if len(m) > 1:
            candidates, log_weights = np.empty((n, len(z))), np.empty(n)
            for value in np.unique(m, axis=0):
                rows = (m == value).all(1)
                candidates[rows], log_weights[rows] = self.propose(value[None], rows.sum(), z, rng)
            return candidates, log_weights
        posterior, pseudo_prior = self._by_value[m.tobytes()]
        x, log_weights = pseudo_prior.candidates(posterior, rng, n)
        return posterior.embed(x), log_weights

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        posterior, pseudo_prior = self._by_value[m.tobytes()]
        return float(pseudo_prior.log_weights(posterior, z[None, posterior.free], rng)[0])

    def complete(self, m: Array, z: Array, rng: Generator) -> None:
        posterior, _ = self._by_value[m.tobytes()]
        posterior.target.draw_prior(posterior.m, z, posterior.drawn, rng)


class PriorProposer(Proposer):
    """Draw the marked coordinates from their prior and hold the rest; with none, this is Gibbs.

    ``fits`` may give, by the value of the index element ``element``, some of the marked coordinates
    and a better distribution for them.
    """

    def __init__(
        self,
        target: Target,
        mask: Array,
        element: int = 0,
        fits: Mapping[int, tuple[Array, Fit]] | None = None,
    ):
        self.target, self.mask, self.element, self.fits = target, mask, element, fits or {}
        self.uses_state = not mask.all()

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        if not self.mask.any():
            log_weights = self.target.log_density(m, z[None])
            return np.broadcast_to(z, (n, len(z))), log_weights.repeat(n // len(log_weights))
        candidates, log_density = np.tile(z, (n, 1)), np.zeros(n)
        drawn = np.tile(self.mask, (n if self.fits else 1, 1))
        for value, (free, fit) in self.fits.items():
            rows = np.broadcast_to(m[:, self.element] == value, n)
            if rows.any():
                candidates[np.ix_(rows, free)], log_density[rows] = fit.draw(rng, rows.sum())
                drawn[rows] &= ~free
        self.target.draw_prior(m, candidates, drawn, rng)
        return candidates, self.target.log_density(m, candidates, drawn) - log_density

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        drawn, log_density = self.mask, 0.0
        if self.fits and m[self.element] in self.fits:
            free, fit = self.fits[m[self.element]]
            drawn, log_density = drawn & ~free, fit.log_density(z[None, free])[0]
        return float(self.target.log_density(m[None], z[None], drawn[None])[0] - log_density)
