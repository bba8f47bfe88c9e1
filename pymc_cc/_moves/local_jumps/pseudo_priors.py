"""Pseudo-priors for what differs between two neighbouring values: a component, or a split."""

import numpy as np

from pymc_cc._numerics import Array, Generator, student_log_density

_N_KERNELS = 40  # enough for the distinct components of any one posterior
_N_NEAREST = 12  # past components whose spread is a kernel's width
_PRIOR_SHARE = 0.5  # of births; these find components that the chain has not yet seen
_DF = 4.0  # a component that the chain holds must have some chance of being proposed
_STOCK = 256  # draws made in one call


class Kernels:
    """A mixture of Student-t distributions without correlations, made quick for single points."""

    def __init__(self, weights: Array, centres: Array, scales: Array):
        self.weights, self.centres, self.scales = weights, centres, scales
        dim = centres.shape[1]
        self._peaks = (
            np.log(weights) - np.log(scales).sum(1) + student_log_density(np.zeros(1), _DF, dim)
        )
        self._power = (_DF + dim) / 2
        self._stock: list[tuple[Array, float]] = []

    def log_density(self, x: Array) -> Array:
        """Evaluate one point, or rows with an axis of length one before their last."""
        distances = np.square((x - self.centres) / self.scales).sum(-1)
        return np.logaddexp.reduce(self._peaks - self._power * np.log1p(distances / _DF), -1)

    def draw(self, rng: Generator) -> tuple[Array, float]:
        """Return a point and its log density."""
        if not self._stock:
            kernels = rng.choice(len(self.weights), _STOCK, p=self.weights)
            noise = rng.standard_normal((_STOCK, self.centres.shape[1]))
            noise *= np.sqrt(_DF / rng.chisquare(_DF, (_STOCK, 1)))
            x = self.centres[kernels] + self.scales[kernels] * noise
            self._stock = list(zip(x, self.log_density(x[:, None]).tolist()))
        return self._stock.pop()


def spread(x: Array) -> Array:
    """Estimate each column's deviation in a way that heavy tails do not inflate."""
    low, high = np.quantile(x, [0.16, 0.84], 0)
    return np.maximum((high - low) / 2, 1e-8 * (1 + np.abs(high)))


def for_births(from_prior: Array, seen: Array, rng: Generator) -> Kernels:
    """Mix a fit to draws from the prior with kernels at components that the chain has held."""
    middle, wide = np.median(from_prior, 0)[None], spread(from_prior)[None]
    if len(seen := np.unique(seen, axis=0)) < 2 * _N_NEAREST:
        return Kernels(np.ones(1), middle, wide)
    centres, unit = seen[rng.integers(len(seen), size=_N_KERNELS)], spread(seen)
    offsets = (seen - centres[:, None]) / unit
    nearest = np.argsort((offsets**2).sum(2), 1)[:, :_N_NEAREST]
    widths = np.sqrt((np.take_along_axis(offsets, nearest[..., None], 1) ** 2).mean(1))
    weights = np.append(_PRIOR_SHARE, np.full(_N_KERNELS, (1 - _PRIOR_SHARE) / _N_KERNELS))
    scales = 1.5 * unit * (widths + 1e-6)
    return Kernels(weights, np.vstack([middle, centres]), np.vstack([wide, scales]))


def for_splits(differences: Array) -> Kernels:
    """Fit a symmetric distribution to the differences between neighbouring components."""
    scale = spread(np.vstack([differences, -differences]))
    return Kernels(np.ones(1), np.zeros((1, len(scale))), scale[None])
