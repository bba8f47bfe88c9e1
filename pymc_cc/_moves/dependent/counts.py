"""Hamiltonian Monte Carlo on a continuous relaxation of large counts, with the parameters.

Counts that depend on each other or on a rate lie along a narrow ridge, which updates of one element
cannot follow. The model's formulas mostly hold between the integers too, and there define a density
``q`` with a gradient. Each count is jittered, ``x = m + Uniform(-1/2, 1/2)``, and a trajectory
under ``q`` leads to ``x'``. The usual acceptance ratio of ``m' = round(x')`` is then multiplied by
``(pi(m') / q(x')) / (pi(m) / q(x))``, so the move is exact.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_cc._fitting import axis_differences, factor_at, maximise
from pymc_cc._graph import gradients, is_scalar_op, rebuild
from pymc_cc._model import Conditional, PointFunction, Target
from pymc_cc._moves.dependent.trajectories import Trajectories
from pymc_cc._moves.kernel import Geometry, State
from pymc_cc._moves.refresh import accept, change_of_error
from pymc_cc._numerics import SECOND, Array, Budget, Generator, Shared

_FEWEST_VALUES = 25  # of an element; a sweep offers one with fewer all that it has
_NARROWEST = 2.0  # conditional deviation of a count; rounding a narrower one loses too much
_MAX_DIM = 400  # counts and parameters, for a dense fit
_FIT_WORK = SECOND / 2


def _unrounded(node: Apply) -> Sequence[Variable]:
    rounds = is_scalar_op(node, ps.Cast) and node.outputs[0].dtype.startswith("int")
    if (rounds or is_scalar_op(node, ps.Floor)) and node.inputs[0].dtype == "float64":
        return node.inputs
    return node.outputs


class _RealDensity(Shared):
    """The target and its gradient, with the `logs` of the counts as real variables."""

    def __init__(self, target: Target, is_count: Array):
        index, graph = target.index, target.graph
        self.is_count, self._below = is_count, index.lower[is_count] - 1
        m, logs = pt.lvector(shape=(index.size,)), pt.dvector(shape=self._below.shape)
        real = m.astype("float64")[np.flatnonzero(is_count)].set(self._below + pt.exp(logs))
        stand_ins = {}
        for p in index.parameters:
            place = index.slices[p.name]
            stand_ins[p.value] = (real if is_count[place].any() else m)[place].reshape(p.shape)
        log_jacobian = logs.sum()
        total = pt.add(log_jacobian, *(term.sum() for term in target.terms.values()))
        (total,) = rebuild([total], stand_ins, _unrounded)
        grads = gradients(total, [*(p.value for p in target.space.parameters), logs])
        if grads is None:
            raise TypeError("There is no gradient.")
        self.logp = PointFunction(graph, [total], [m, logs])
        self.grads = PointFunction(graph, grads, [m, logs])
        for function in (self.logp, self.grads):
            function(graph.initial_values(), index.initial[None], self.logs(index.initial)[None])
            if not function.function.is_vectorised:
                raise TypeError("A user's own code may take whole numbers only.")

    def logs(self, m: Array) -> Array:
        """Counts are mostly tied by products, whose ridges are straight on the log scale."""
        return np.log(m[self.is_count] - self._below)

    def counts(self, logs: Array) -> Array:
        """Undo `logs`."""
        return self._below + np.exp(logs)


class _Relaxed(Conditional):
    """The density of the ``free`` among the coordinates of ``z`` and the logs of the counts."""

    has_gradient = True

    def __init__(self, target: Target, density: _RealDensity, free: Array, state: State):
        nothing = np.zeros(target.space.dim, bool)
        super().__init__(target, state.m, nothing, nothing, state.z)
        self._real, self.base = density, np.append(state.z, density.logs(state.m))
        self.free, self.dim, self._place = free, int(free.sum()), np.flatnonzero(free)
        self.cost, self.is_black_box = target.cost, False

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return whole rows of ``z``, and of the logs."""
        rows, dim = self.embed(x), self.target.space.dim
        return rows[:, :dim], rows[:, dim:]

    def _evaluate(self, function: PointFunction, x: Array) -> list[Array]:
        z, logs = self.split(x)
        return function(self.target.context | self.target.space.values(z), self.m, logs)

    def unchecked_log_density(self, x: Array, constant: Collection[str] = ()) -> Array:
        return self._evaluate(self._real.logp, x)[0]

    def exact_gradient(
        self, x: Array, names: tuple[str, ...] | None = None, constant: Collection[str] = ()
    ) -> Array:
        parts = self._evaluate(self._real.grads, x)
        flat = [part.reshape(len(part), -1).repeat(len(x) // len(part), 0) for part in parts]
        return np.hstack(flat)[:, self._place]


class CountMove:
    """Hamiltonian moves of the counts that are wide enough, and of the ``shared`` coordinates."""

    def __init__(self, target: Target, shared: Array, is_count: Array):
        self.target, self._shared = target, shared
        self._density, self.trajectories = _RealDensity(target, is_count), Trajectories()
        self._shape: Geometry | None = None

    @classmethod
    def of(cls, target: Target, shared: Array) -> "CountMove | None":
        """Return the move, if there are counts and the density is defined between their values."""
        is_count = target.index.counts >= _FEWEST_VALUES
        for elements in target.index.sharing_a_total:
            is_count[elements] = False
        if not is_count.any() or is_count.sum() + shared.sum() > _MAX_DIM:
            return None
        try:
            return cls(target, shared, is_count)
        except Exception:
            # An op may decline a real number in any way, as when a count picks from an array.
            return None

    def _relaxed(self, free: Array, state: State) -> _Relaxed:
        return _Relaxed(self.target, self._density, free, state)

    def _counts_alone(self, moving: Array, state: State) -> _Relaxed:
        return self._relaxed(np.append(np.zeros_like(self._shared), moving), state)

    def _wide_counts(self, state: State) -> Array:
        logs = self._density.logs(state.m)[None]
        counts = self._counts_alone(np.ones(logs.size, bool), state)
        _, (bends,) = axis_differences(counts, logs, _NARROWEST / np.exp(logs))
        return (bends > -1) & (bends < 0)

    def fit(self, state: State) -> None:
        """Take the mass matrix from the Hessian at the counts' mode given the parameters.

        The joint mode would mislead: it favours parameters under which the counts vary least. If
        the optimiser fails, the last mass matrix is kept.
        """
        if not (is_wide := self._wide_counts(state)).any():
            return
        posterior = self._relaxed(np.append(self._shared, is_wide), state)
        with Budget(_FIT_WORK):
            counts = self._counts_alone(is_wide, state)
            mode = maximise(counts, counts.base[None, counts.free], 30)
            point = np.append(state.z[self._shared], mode.location)
            if mode.converged[0] and (factor := factor_at(posterior, point)) is not None:
                self._shape = Geometry(None, posterior.free, factor)

    @np.errstate(all="ignore")
    def run(self, state: State, rng: Generator) -> None:
        """Jitter the counts, follow one trajectory, round its end, and accept or reject that."""
        if (shape := self._shape) is None:
            return
        density, posterior = self._density, self._relaxed(shape.free, state)
        spread_out = state.m + rng.uniform(-0.5, 0.5, len(state.m))
        start = np.append(state.z, density.logs(spread_out))[shape.free]
        end, log_ratio, log_densities = self.trajectories.propose(posterior, start, shape, rng)
        if not np.isfinite(log_ratio):
            return
        z, logs = posterior.split(np.stack([start, end]))
        m = np.stack([state.m, state.m])
        m[1, density.is_count] = np.rint(density.counts(logs[1]))
        if self.target.index.allows(m).all():
            relaxed = log_densities - logs.sum(1)
            if accept(log_ratio + change_of_error(self.target, m, z, relaxed), rng):
                state.move_to(m[1], z[1])

    def learn(self) -> None:
        """Take one tuning draw into account."""
        self.trajectories.learn()
