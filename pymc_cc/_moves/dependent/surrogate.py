"""A Gaussian surrogate for spike-and-slab posteriors, which gives every model a pseudo-prior.

It serves the models that `selection` cannot read as a regression, such as continuous spikes.
The likelihood is expanded to second order in the coefficients, an excluded one counting as zero.
One matrix then serves all models, so memory does not grow with the number visited. The surrogate
only proposes: candidates are weighed with the model's own density.
"""

from collections.abc import Sequence

import numpy as np

from pymc_cc._fitting import gradient, gradient_and_hessian
from pymc_cc._model import Conditional
from pymc_cc._moves.dependent.surrogate_sweeps import Block, Terms, Uniforms, propose_block
from pymc_cc._moves.dependent.switches import Structure
from pymc_cc._moves.kernel import Proposer, State
from pymc_cc._numerics import Array, Generator, zero_where_undefined

_N_HESSIANS = 6  # states whose curvatures are averaged; each costs a gradient for every coordinate
_MAX_CLIMBS = 10  # greedy sweeps; three or four usually reach a mode
_N_MASS_DRAWS = 6  # a mode's mass only has to be right to a factor of a few
_N_LEVELS, _LEVEL_WIDTH = 121, 0.3  # in posterior standard deviations, so 18 of them either way
_LEAST_DF, _DF_BY_COORDINATE = 20.0, 4  # with fewer, the t's random radius spoils many coordinates


def _positive_definite(precision: Array, scales: Array) -> Array:
    """Repair an expansion that was made away from a mode.

    The cross terms of a scale hold only for small changes, so they give way first.
    """
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-300))
    standard = np.clip(precision * np.outer(unit, unit), -1, 1)
    others = np.linalg.pinv(standard[np.ix_(~scales, ~scales)], 1e-6, hermitian=True)
    for c in np.flatnonzero(scales):
        explained = abs(standard[c, ~scales] @ others @ standard[~scales, c])
        shrink = min(1.0, np.sqrt(0.5 / (scales.sum() * explained + 1e-300)))
        standard[c, ~scales] *= shrink
        standard[~scales, c] *= shrink
    values, vectors = np.linalg.eigh(standard)
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T / np.outer(unit, unit)


class Surrogate(Proposer):
    """The expansion around some typical states.

    With ``e`` the active coordinates and zeros elsewhere, its log density is
    ``s * (linear @ e - e @ precision @ e / 2) + r + logit @ bits`` plus, for each active slab, a
    quadratic log prior whose coefficients may depend on one indicator. Both priors follow the
    context. ``s`` and ``r`` are tabulated by level of the noise scale, which makes the surrogate
    of a linear regression all but exact.
    """

    uses_state = True

    @np.errstate(all="ignore")
    def __init__(self, structure: Structure, states: Sequence[State], scale: Array):
        self.structure, self.space, self.switches = structure, structure.space, structure.switches
        self.target = structure.target
        free, last = structure.free, states[-1]
        active = np.array([self.switches.active(s.m) for s in states])
        effects = np.where(active, [s.z for s in states], 0.0)[:, free]
        m = structure.all_on(last.m)
        base = np.where(structure.noise, np.mean([s.z for s in states], 0), last.z)
        posterior = Conditional(structure.likelihood, m, free, structure.gated, base)
        some = effects[:: -max(1, len(states) // _N_HESSIANS)][:_N_HESSIANS]
        for points in (some[:1], some[:1], some):
            hessians = [
                gradient_and_hessian(posterior, x[None], 1e-2 * scale[None, free])[1]
                for x in points
            ]
            precision = -np.nan_to_num(np.mean(hessians, (0, 1)), posinf=0, neginf=0)
            scale = scale.copy()
            scale[free] = np.clip(
                np.abs(np.diag(precision)) ** -0.5, scale[free] / 1e3, scale[free] * 1e3
            )
        precision = _positive_definite(precision, self.space.transformed[free])
        slope = np.nan_to_num(gradient(posterior, effects, scale[free]).mean(0), posinf=0, neginf=0)
        self.scale, self.precision = scale, np.zeros((self.space.dim,) * 2)
        self.precision[np.ix_(free, free)] = precision
        self.linear, self.centre = np.zeros(self.space.dim), base.copy()
        self.linear[free] = slope + precision @ effects.mean(0)
        self.centre[free] = effects.mean(0) + slope * scale[free] ** 2
        self.typical_size = (active & free).sum(1).mean()
        self._typical_m = last.m
        self._everything = Block(np.flatnonzero(free), np.zeros((0, 2), np.int64), 0)
        self._terms: Terms | None = None
        self._sharpness, self._height = np.ones(1), np.zeros(1)
        self._noise = np.flatnonzero(structure.noise)
        if len(self._noise):
            self._tabulate_noise(m, posterior.embed(effects.mean(0)[None])[0])

    def _tabulate_noise(self, m: Array, z: Array) -> None:
        structure, noise = self.structure, self.structure.noise
        spread = abs(structure.curvatures(m, z[None], 0.01 * noise)[0] / 1e-4) ** -0.5
        self.scale[noise] = spread = np.clip(np.nan_to_num(spread, nan=1.0), 1e-4, 0.5)
        self._level_width = _LEVEL_WIDTH * spread
        self._lowest_level = z[noise][0] - self._level_width * _N_LEVELS / 2
        rows = np.tile(z, (_N_LEVELS, 1))
        rows[:, noise] = self._lowest_level + self._level_width * (
            np.arange(_N_LEVELS)[:, None] + 0.5
        )
        steps = structure.gated * self.scale * np.random.default_rng(0).normal(size=len(z))
        sharpness = structure.curvatures(m, rows, steps)
        sharpness /= sharpness[_N_LEVELS // 2]
        sharpness = np.where((sharpness > 0) & (sharpness < np.inf), sharpness, 1.0)
        heights = structure.likelihood.log_density(m[None], rows, structure.gated[None])
        self._sharpness = sharpness
        self._height = heights - sharpness * (self.linear @ z - z @ self.precision @ z / 2)

    def forget(self) -> None:
        """Note that the other steps' variables have moved."""
        self._terms = None

    @np.errstate(all="ignore")
    def _slab_priors(self) -> Array:
        """Fit ``c + b x - d x**2 / 2`` through three points of each slab's log prior."""
        structure, space, step = self.structure, self.space, 1.5 * self.scale * self.structure.gated
        z = np.tile(self.centre + np.array([[-1.0], [0.0], [1.0]]) * step, (2, 1))
        m = np.where(
            structure.indicators, [self.switches.off, self.switches.on], self._typical_m
        ).repeat(3, 0)
        terms = structure.prior_terms(self.target.values(m, z))
        flat = np.broadcast_to(space.spread_terms(dict(zip(space.names, terms))), z.shape)
        below, middle, above = flat.reshape(2, 3, -1).swapaxes(0, 1)
        curvature = (2 * middle - below - above) / step**2
        # A heavy tail curves the wrong way; a weak normal takes its place.
        curvature = np.where(curvature > 0, curvature, 0.01 / (self.centre**2 + step**2))
        linear = (above - below) / (2 * step) + curvature * self.centre
        constant = middle - linear * self.centre + curvature * self.centre**2 / 2
        prior = np.array([constant, linear, curvature])
        return np.where(np.isfinite(prior).all(0) & structure.gated, prior, 0.0)

    @np.errstate(invalid="ignore")
    def _logits(self) -> Array:
        m, switches = self._typical_m, self.switches
        flipped = np.where(
            np.eye(len(m), dtype=bool), np.where(m == switches.on, switches.off, switches.on), m
        )
        heights = self.structure.index_prior.log_density(np.vstack([flipped, m]), self.centre[None])
        logits = (heights[:-1] - heights[-1]) * np.where(m == switches.on, -1, 1)
        return np.where(np.isfinite(logits) & self.structure.indicators, logits, 0.0)

    def _current_terms(self) -> Terms:
        if self._terms is None:
            constant, linear, curvature = map(np.ascontiguousarray, self._slab_priors())
            self._terms = Terms(
                precision=self.precision,
                linear=self.linear,
                slab_constant=constant,
                slab_linear=linear,
                slab_curvature=curvature,
                gates=self.structure.gates,
                switch=self.structure.switch,
                log_odds=self._logits(),
                sharpness=self._sharpness,
                height=self._height,
            )
        return self._terms

    def candidates(
        self, m: Array, z: Array, block: Block, rng: Generator, greedy: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return rows of ``m`` and ``z`` and their log weights; the first row is the given state.

        If the block has moves, the surrogate draws the indicators too, and the weights allow for
        that. A ``greedy`` sweep only goes uphill: it serves a search, and its weights mean nothing.
        """
        structure, switches, n = self.structure, self.switches, len(m)
        size = len(block.coordinates)
        df = _LEAST_DF + _DF_BY_COORDINATE * min(size, self.typical_size)
        student = rng.standard_normal((n, size)) * np.sqrt(df / rng.chisquare(df, (n, 1)))
        uniforms = Uniforms(*rng.random((3, n, len(block.pairs) + block.n_level_moves)))
        if greedy:
            uniforms.acceptance[:] = 0.5
        bits, levels = (m == switches.on).astype(np.int64), np.zeros(n, np.int64)
        if len(self._noise):
            level = (z[self._noise[0]] - self._lowest_level) // self._level_width
            levels[:] = min(max(level, -1), _N_LEVELS)
        rows, drawn, marginal, conditional = propose_block(
            bits, levels, z, block, self._current_terms(), df, uniforms, student
        )
        if len(block.pairs):
            m = np.where(structure.indicators, np.where(bits, switches.on, switches.off), m)
            conditional += marginal
            if len(self._noise):
                within = levels[1:] + rng.random(n - 1)
                rows[1:, self._noise[0]] = self._lowest_level + self._level_width * within
        if n > 1:
            self.target.draw_prior(m[1:], rows[1:], drawn[1:], rng)
        log_weights = structure.target.log_density(m, rows, drawn) - np.where(
            marginal > -np.inf, conditional, np.inf
        )
        # A state that the surrogate cannot propose must not be left by it either.
        log_weights[0] = log_weights[0] if marginal[0] > -np.inf else np.inf
        return m, rows, log_weights

    def climb(self, state: State, block: Block, rng: Generator) -> tuple[Array, Array, float]:
        """Go uphill to a mode of the indicators; return it with a ``z`` and a rough log mass."""
        m, z = state.m, state.z
        for _ in range(_MAX_CLIMBS):
            rows, found, _ = self.candidates(np.stack([m, m]), z, block, rng, greedy=True)
            m, z = rows[1], found[1]
            if np.array_equal(*rows):
                break
        found, log_weights = self.propose(m[None], _N_MASS_DRAWS, z, rng)
        return m, found[log_weights.argmax()], float(log_weights.max())

    def propose(self, m: Array, n: int, z: Array, rng: Generator) -> tuple[Array, Array]:
        m = np.vstack([m[:1], np.broadcast_to(m, (n, m.shape[1]))])
        _, rows, log_weights = self.candidates(m, z, self._everything, rng)
        return rows[1:], zero_where_undefined(log_weights[1:])

    def weigh(self, m: Array, z: Array, rng: Generator) -> float:
        unused_rng = np.random.default_rng(0)
        return float(self.candidates(m[None], z, self._everything, unused_rng)[2][0])
