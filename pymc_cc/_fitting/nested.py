"""Nested Laplace approximations, for funnels.

Given a few hubs (scales and other hyperparameters), latent effects are nearly Gaussian, centred or
not. So draw the hubs from a fitted mixture, and the effects around their conditional mode.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_cc._fitting.derivatives import axis_differences
from pymc_cc._fitting.laplace import Modes, maximise
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, StudentMixture, lightest_df

_SMALL_VARIABLE = 3
_STEP_LENGTHS = np.array([1.0, 0.3, 0.05])
_MAX_ITERATIONS = 8
_CHUNK_ELEMENTS = 2**20


def has_hyperparameters(posterior: Conditional) -> bool:
    """Tell whether one free variable is a parent of another."""
    names = posterior.space.names_of(posterior.free)
    return any(posterior.target.graph.parents(name).intersection(names) for name in names)


def choose_hubs(posterior: Conditional) -> Array:
    """Mark the free coordinates that are likely to set the others' centre and spread."""
    space = posterior.space
    names = space.names_of(posterior.free)
    parents = set().union(*map(posterior.target.graph.parents, names))
    free = [p for p in space.parameters if p.name in names]
    plain = [p for p in free if p.transform_name in ("", "zerosum")]
    choices = (
        [p for p in plain if p.size > _SMALL_VARIABLE],
        [p for p in free if p.size > _SMALL_VARIABLE and p.name not in parents],
        [p for p in plain if p.name not in parents],
    )
    effects = next(filter(None, choices), [])
    return ~space.mask_of([p.name for p in effects])[posterior.free]


@dataclass(frozen=True, eq=False)
class Nested:
    """The distribution of the effects given the hubs."""

    hubs: Array
    anchor: Array
    """Where the search for the effects' mode starts."""
    scale: Array
    diagonal: bool
    """Whether the effects are independent given the hubs, which makes the Hessian cheap."""
    exact_gradient: bool
    residuals: StudentMixture
    posterior: Conditional | None = None

    @classmethod
    def at(cls, posterior: Conditional, hubs: Array, x: Array) -> "Nested":
        """Anchor the approximation at the effects' mode given the hubs in ``x``."""
        effects = posterior.free.copy()
        effects[posterior.free] = ~hubs
        base = posterior.embed(x[None])[0]

        def climb(base: Array, start: Array) -> Modes:
            return maximise(
                Conditional(posterior.target, posterior.m, effects, posterior.drawn, base), start
            )

        mode, x = climb(base, x[None, ~hubs]), x.copy()
        x[~hubs], scale = mode.location[0], np.linalg.norm(mode.factor[0], axis=1)
        # Judged at an ordinary point: at a special one, such as zero correlation, ties can vanish.
        factor = climb(
            base + np.random.default_rng(0).uniform(0.1, 0.3, len(base)), mode.location
        ).factor[0]
        diagonal = bool((np.abs(np.tril(factor, -1)) < 1e-3 * np.diag(factor)[:, None]).all())
        exact = (
            posterior.target.sum.gradient is not None
            and np.isfinite(posterior.exact_gradient(x[None])).all()
        )
        size = len(scale)
        residuals = StudentMixture.single(np.zeros(size), np.eye(size), 3 * lightest_df(size))
        return cls(
            hubs,
            x[~hubs],
            scale,
            diagonal,
            bool(exact),
            residuals.with_defensive_share(),
            posterior,
        )

    @property
    def cost(self) -> int:
        """Work for one draw, in operations on one element."""
        assert self.posterior is not None
        per_gradient = 3 if self.exact_gradient else 2 * len(self.hubs)
        n_gradients = 2 if self.diagonal else len(self.anchor) + 1
        return self.posterior.cost * (5 + per_gradient * n_gradients)

    def join(self, hubs: Array, effects: Array) -> Array:
        """Interleave rows of hubs and of effects."""
        x = np.empty((*effects.shape[:-1], len(self.hubs)))
        x[..., self.hubs], x[..., ~self.hubs] = hubs, effects
        return x

    def _heights(self, hubs: Array, effects: Array) -> Array:
        assert self.posterior is not None
        x = self.join(hubs, effects)
        return self.posterior.log_density(x.reshape(-1, len(self.hubs))).reshape(x.shape[:-1])

    def _newton_step(self, hubs: Array, effects: Array) -> tuple[Array, Array, Array]:
        """Return the step, the gain it promises and a square root of the inverse curvature."""
        assert self.posterior is not None
        size = len(self.anchor)
        offsets = np.vstack([np.zeros(size), np.ones(size) if self.diagonal else np.eye(size)])
        x = self.join(hubs[:, None], effects[:, None] + 1e-2 * offsets * self.scale)
        rows = x.reshape(-1, len(self.hubs))
        if self.exact_gradient:
            slopes = self.posterior.exact_gradient(rows)
        else:
            steps = np.broadcast_to(self.join(np.ones(1), 1e-3 * self.scale), rows.shape)
            slopes = axis_differences(self.posterior, rows, steps)[0] / steps
        slopes = slopes.reshape(x.shape)[..., ~self.hubs] * self.scale
        slopes[~np.isfinite(slopes).all((1, 2))] = -1e-2 * offsets
        curvature = (slopes[:, :1] - slopes[:, 1:]) / 1e-2
        if self.diagonal:
            root = (np.abs(curvature[:, 0]) + 1e-12) ** -0.5
            whitened = root * slopes[:, 0]
            return self.scale * root * whitened, (whitened**2).sum(1) / 2, self.scale * root
        root = _inverse_root((curvature + curvature.swapaxes(1, 2)) / 2)
        whitened = np.einsum("nij,ni->nj", root, slopes[:, 0])
        root *= self.scale[:, None]
        return np.einsum("nij,nj->ni", root, whitened), (whitened**2).sum(1) / 2, root

    @np.errstate(all="ignore")
    def _laplace(self, hubs: Array) -> tuple[Array, Array, Array]:
        """Return each row's mode, root and log determinant: a function of that row alone."""
        mode = np.tile(self.anchor, (len(hubs), 1))
        height, active = self._heights(hubs, mode), np.arange(len(hubs))
        root = np.empty(mode.shape if self.diagonal else (*mode.shape, len(self.anchor)))
        for _ in range(_MAX_ITERATIONS):
            step, promised, root[active] = self._newton_step(hubs[active], mode[active])
            trials = mode[active, None] + _STEP_LENGTHS[:, None] * step[:, None]
            heights = self._heights(hubs[active, None], trials)
            gain = heights.max(1) - height[active]
            better = gain > 0
            mode[active[better]] = trials[better, heights.argmax(1)[better]]
            height[active[better]] = heights.max(1)[better]
            # A gain as promised means the density is quadratic, and the step has hit the mode.
            active = active[better & ~(np.abs(gain - promised) < 0.003)]
            if not len(active):
                break
        diagonal = root if self.diagonal else np.diagonal(root, 0, 1, 2)
        return mode, root, np.log(diagonal).sum(1)

    def _chunks(self, n_rows: int) -> list[slice]:
        size = max(1, _CHUNK_ELEMENTS // len(self.hubs) ** (1 if self.diagonal else 2))
        return [slice(i, i + size) for i in range(0, n_rows, size)]

    def complete(self, hubs: Array, residuals: Array) -> tuple[Array, Array]:
        """Turn standardised effects into effects; also return the log Jacobian."""
        effects, log_scale = np.empty_like(residuals), np.empty(len(hubs))
        for rows in self._chunks(len(hubs)):
            mode, root, log_scale[rows] = self._laplace(hubs[rows])
            signature = "ni,ni->ni" if self.diagonal else "nij,nj->ni"
            effects[rows] = mode + np.einsum(signature, root, residuals[rows])
        return self.join(hubs, effects), log_scale

    def standardise(self, x: Array) -> tuple[Array, Array]:
        """Invert `complete`."""
        residuals, log_scale = x[:, ~self.hubs], np.empty(len(x))
        for rows in self._chunks(len(x)):
            mode, root, log_scale[rows] = self._laplace(x[rows, self.hubs])
            offset = residuals[rows] - mode
            residuals[rows] = (
                offset / root if self.diagonal else np.linalg.solve(root, offset[..., None])[..., 0]
            )
        return residuals, log_scale

    def recentred(self, x: Array, weights: Array) -> "Nested":
        """Correct for skew: a conditional mode is not the conditional mean."""
        residuals, noise = self.standardise(x)[0], weights @ weights
        mean = weights @ residuals
        log_spread = np.log(weights @ np.minimum((residuals - mean) ** 2, 25) + 1e-6) / 2
        # Shrink both, so that sampling noise does not spoil an approximation that is exact.
        mean *= max(0, 1 - 1.5 * noise / np.mean(mean**2 + 1e-300))
        log_spread *= max(0, 1 - noise / np.mean(log_spread**2 + 1e-300))
        if not np.isfinite([mean, log_spread]).all():
            return self
        core = StudentMixture.single(mean, np.diag(np.exp(log_spread)), self.residuals.df[0])
        return replace(self, residuals=core.with_defensive_share())


def _inverse_root(curvature: Array) -> Array:
    """Return triangular roots of the inverses. Where there is none, use the diagonal alone."""
    try:
        return np.linalg.inv(np.linalg.cholesky(curvature)).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        if len(curvature) == 1:
            return np.diag((np.abs(np.diag(curvature[0])) + 1e-12) ** -0.5)[None]
        return np.concatenate([_inverse_root(half) for half in np.array_split(curvature, 2)])


class HubMarginal(Conditional):
    """Laplace's approximation to the density of the hubs with the effects integrated out."""

    def __init__(self, nested: Nested):
        posterior = nested.posterior
        assert posterior is not None
        free = posterior.free.copy()
        free[posterior.free] = nested.hubs
        super().__init__(posterior.target, posterior.m, free, posterior.drawn, posterior.base)
        self.nested, self.joint = nested, posterior

    @property
    def has_gradient(self) -> bool:
        return False

    def log_density(self, x: Array) -> Array:
        modes, log_scale = self.nested.complete(x, np.zeros((len(x), len(self.nested.anchor))))
        return np.fmax(self.joint.log_density(modes) + log_scale, -np.inf)
