"""Mixtures of multivariate Student-t distributions, and their fit to weighted draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pymc_cc._numerics.arrays import Array, log_sum_exp
from pymc_cc._numerics.margins import Margins
from pymc_cc._numerics.sharing import Shared
from pymc_cc._numerics.warp import Warp
from pymc_cc._numerics.work import spend

# Bounds the weights, and costs 4% of the draws.
_WIDE_SHARE, _WIDE_FACTOR, _WIDE_DF = 0.04, 2.0, 3.0
_LIGHT_DF = 30.0
_CHUNK_ELEMENTS = 2**17  # stays in the processor's cache


def student_log_density(distance: Array, df: Array | float, dim: Array | int) -> Array:
    """Log density of a standard multivariate t at a squared distance from its centre."""
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df * np.pi)
    return constant - (df + dim) / 2 * np.log1p(distance / df)


def lightest_df(dim: int) -> float:
    """Degrees of freedom that keep the tails heavy at little cost in ``dim`` dimensions."""
    return 10.0 + 4 * dim


@dataclass(frozen=True, eq=False)
class StudentMixture(Shared):
    """A mixture with one row of each array for each component."""

    weight: Array
    location: Array
    factor: Array
    """Lower Cholesky factors of the scale matrices."""
    df: Array
    warp: Warp | None = None
    """If given, the draws of the components are passed through it."""
    margins: Margins | None = None
    """If given, the result is a normal score, which these turn into a quantile."""

    @classmethod
    def single(cls, location: Array, factor: Array, df: float) -> "StudentMixture":
        """Make a mixture of one component."""
        return cls(np.ones(1), location[None], factor[None], np.array([df]))

    @property
    def dim(self) -> int:
        return self.location.shape[1]

    @property
    def cost(self) -> float:
        """Work for one draw and its density, in operations on one element."""
        return 20 * self.dim + len(self.weight) * (20 + self.dim * (2 + self.dim / 15))

    def component(self, i: int) -> "StudentMixture":
        """Return one component alone."""
        alone = StudentMixture.single(self.location[i], self.factor[i], self.df[i])
        return replace(alone, warp=self.warp, margins=self.margins)

    @cached_property
    def _whitening(self) -> tuple[Array, Array, Array]:
        inverse = np.linalg.inv(self.factor)
        offset = np.einsum("cij,cj->ci", inverse, self.location - self.location[0])
        log_scale = np.log(np.diagonal(self.factor, 0, 1, 2)).sum(1)
        constant = (
            np.log(self.weight) - log_scale + student_log_density(0 * self.df, self.df, self.dim)
        )
        return inverse.reshape(offset.size, self.dim), offset.reshape(-1, 1), constant[:, None]

    def _distances(self, x: Array) -> Array:
        spend(len(x) * self.cost)
        inverse, offset, _ = self._whitening
        whitened = inverse @ (x - self.location[0]).T
        whitened -= offset
        whitened *= whitened
        return whitened.reshape(len(self.weight), self.dim, len(x)).sum(1)

    def _log_components(self, distances: Array) -> Array:
        df = self.df[:, None]
        return self._whitening[2] - (df + self.dim) / 2 * np.log1p(distances / df)

    @np.errstate(over="ignore", invalid="ignore")
    def log_density(self, x: Array) -> Array:
        """Evaluate rows of ``x``."""
        chunk = max(64, _CHUNK_ELEMENTS // max(self.location.size, 1))
        if len(x) > chunk:
            return np.concatenate(
                [self.log_density(x[i : i + chunk]) for i in range(0, len(x), chunk)]
            )
        y, log_jacobian = self.unmapped(x)
        return log_sum_exp(self._log_components(self._distances(y)), 0) + log_jacobian

    def unmapped(self, x: Array) -> tuple[Array, Array | float]:
        """Return the components' own coordinates, and the log Jacobian of the map to them."""
        scores, of_margins = (x, 0.0) if self.margins is None else self.margins.invert(x)
        y, of_warp = (scores, 0.0) if self.warp is None else self.warp.invert(scores)
        return y, of_margins + of_warp

    def _mapped(self, y: Array) -> Array:
        scores = y if self.warp is None else self.warp.apply(y)
        return scores if self.margins is None else self.margins.apply(scores)[0]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw ``n`` independent rows."""
        x = rng.standard_normal((n, self.dim))
        start = 0
        for c, count in enumerate(rng.multinomial(n, self.weight).tolist()):
            if count:
                rows, df = slice(start, start := start + count), self.df[c]
                radius = np.sqrt(df / rng.chisquare(df, (count, 1)))
                x[rows] = (x[rows] * radius) @ self.factor[c].T + self.location[c]
        return self._mapped(x.take(rng.permutation(n), 0))

    def bulk(self, rng: np.random.Generator, n: int) -> Array:
        """Draw with light tails, for a regression that is not to be spent on the far ones."""
        return replace(self, df=np.maximum(self.df, _LIGHT_DF)).sample(rng, n)

    @property
    def centre(self) -> Array:
        """That of the heaviest component."""
        return self._mapped(self.location[self.weight.argmax()])

    def __add__(self, other: "StudentMixture") -> "StudentMixture":
        """Join the components. The weights are kept, so scale them first."""
        parts = zip(self.arrays().values(), other.arrays().values())
        weight, location, factor, df = map(np.concatenate, parts)
        return StudentMixture(weight, location, factor, df, self.warp, self.margins)

    def __mul__(self, share: float) -> "StudentMixture":
        return replace(self, weight=self.weight * share)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays that have a row for each component."""
        return {name: getattr(self, name) for name in ("weight", "location", "factor", "df")}

    def with_defensive_share(self, of: "StudentMixture | None" = None) -> "StudentMixture":
        """Add a small share of wide draws, which bounds the weights where the fit is too thin.

        They are a widened copy ``of`` some mixture, by default this one.
        """
        core = of or self
        df = np.full_like(core.df, _WIDE_DF)
        wide = StudentMixture(core.weight, core.location, _WIDE_FACTOR * core.factor, df)
        return self * (1 - _WIDE_SHARE) + wide * _WIDE_SHARE

    def split(self, x: Array, weights: Array) -> "StudentMixture":
        """Replace each component by two, along the direction in which the draws are most skew."""
        shares = self._responsibilities(self._distances(x)) * weights
        shifts = []
        for location, factor, share in zip(self.location, self.factor, shares):
            whitened = np.linalg.solve(factor, (x - location).T)
            skew = whitened @ (share * np.minimum((whitened**2).sum(0), 9 * self.dim)) + 1e-12
            shifts.append(0.6 * factor @ skew / np.linalg.norm(skew))
        halves = [
            StudentMixture(
                self.weight / 2, self.location + sign * np.array(shifts), self.factor, self.df
            )
            for sign in (-1, 1)
        ]
        return halves[0] + halves[1]

    def _responsibilities(self, distances: Array) -> Array:
        log_components = self._log_components(distances)
        return np.exp(log_components - log_sum_exp(log_components, 0))

    def refit(self, x: Array, weights: Array, n_iterations: int = 3) -> "StudentMixture":
        """Improve the fit to draws with normalised ``weights`` by expectation maximisation.

        Each component leans on its previous self as much as on ``dim + 2`` draws, so one that
        few draws reach stays sound.
        """
        mixture, dim = self, self.dim
        grid = np.geomspace(4, lightest_df(dim), 5)
        keep = weights > 1e-9 * weights.max()
        x, weights = x[keep], weights[keep] / (weights @ weights)
        for _ in range(n_iterations):
            distances = mixture._distances(x)
            shares = mixture._responsibilities(distances) * weights
            location, factor, df = mixture.location.copy(), mixture.factor.copy(), mixture.df.copy()
            for c, (share, distance) in enumerate(zip(shares, distances)):
                near = share > 1e-6
                share, distance = share[near], distance[near]
                if share.sum() < 1:
                    continue
                df[c] = grid[(student_log_density(distance, grid[:, None], dim) @ share).argmax()]
                pull = share * (df[c] + dim) / (df[c] + distance)
                whitened = np.linalg.inv(factor[c]) @ (x[near] - location[c]).T
                centre = whitened @ pull / (pull.sum() + 1)
                whitened -= centre[:, None]
                scatter = (whitened * pull) @ whitened.T + (dim + 2) * np.eye(dim)
                centre, scatter = _less_noise(centre, scatter / (pull.sum() + dim + 2), share.sum())
                location[c] += factor[c] @ centre
                factor[c] = factor[c] @ np.linalg.cholesky(scatter)
            mass = shares.sum(1) + 2 * len(df) * self.weight + 1e-3
            mixture = StudentMixture(mass / mass.sum(), location, factor, df)
        return mixture


def _less_noise(centre: Array, scatter: Array, n_draws: float) -> tuple[Array, Array]:
    """Shrink the moments of whitened draws towards no change, in the way of James and Stein."""

    def kept(change: Array, noise: float) -> float:
        return max(0.0, 1 - max(noise, 0) / n_draws / ((change**2).sum() + 1e-300))

    dim, variance = len(centre), np.diag(scatter)
    correlation = scatter / np.sqrt(np.outer(variance, variance)) - np.eye(dim)
    correlation = np.eye(dim) + correlation * kept(correlation, dim * (dim - 1) - 4)
    deviation = np.sqrt(variance ** kept(np.log(variance), 2 * (dim - 2)))
    return centre * kept(centre, dim - 2), correlation * np.outer(deviation, deviation)


def fit_student(x: Array, weights: Array, n_splits: int = 0) -> StudentMixture:
    """Fit ``2 ** n_splits`` components to draws with normalised weights."""
    centre = weights @ x
    deviation = np.sqrt(weights @ (x - centre) ** 2) + 1e-12 * np.abs(centre) + 1e-300
    standard = (x - centre) / deviation
    correlation = (standard.T * weights) @ standard + 1e-8 * np.eye(x.shape[1])
    factor = deviation[:, None] * np.linalg.cholesky(correlation)
    mixture = StudentMixture.single(centre, factor, 8.0).refit(x, weights)
    for _ in range(n_splits):
        mixture = mixture.split(x, weights).refit(x, weights, 6)
    return mixture


def fit_copula(x: Array, weights: Array, before: StudentMixture | None = None) -> StudentMixture:
    """Fit warped, correlated scores. In many dimensions that does what more components cannot.

    Hundreds of correlations that are only noise would add up, so they lean on those of ``before``.
    """
    warp, dim = Warp.fit(x, weights), x.shape[1]
    y = np.clip(warp.invert(x)[0], -4, 4)
    y -= weights @ y
    y /= np.sqrt(weights @ y**2) + 1e-300
    root = np.eye(dim) if before is None else before.factor[before.weight.argmax()]
    root = root / np.linalg.norm(root, axis=1)[:, None]
    white = np.linalg.solve(root, y.T)
    scatter = (white * weights) @ white.T + 1e-3 * np.eye(dim)
    _, scatter = _less_noise(np.zeros(dim), scatter, 1 / (weights @ weights))
    root = root @ np.linalg.cholesky(scatter)
    factor = root / np.linalg.norm(root, axis=1)[:, None]
    return replace(StudentMixture.single(np.zeros(dim), factor, lightest_df(dim)), warp=warp)


class RoundNoise(Shared):
    """Nearly a standard normal, with a heavy-tailed share that bounds importance weights."""

    def __init__(self, dim: int):
        self.dim, self._df = dim, 3 * lightest_df(dim)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw vectors along a new last axis."""
        wide = rng.random(shape) < _WIDE_SHARE
        df = np.where(wide, _WIDE_DF, self._df)
        radius = np.where(wide, _WIDE_FACTOR, 1.0) * np.sqrt(df / rng.chisquare(df))
        return rng.standard_normal((*shape, self.dim)) * radius[..., None]

    def log_density(self, x: Array) -> Array:
        """Evaluate vectors along the last axis."""
        distance = (x * x).sum(-1)
        core = student_log_density(distance, self._df, self.dim) + np.log1p(-_WIDE_SHARE)
        wide = student_log_density(distance / _WIDE_FACTOR**2, _WIDE_DF, self.dim)
        return np.logaddexp(core, wide + np.log(_WIDE_SHARE) - self.dim * np.log(_WIDE_FACTOR))
