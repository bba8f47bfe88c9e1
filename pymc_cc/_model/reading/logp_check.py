"""The logp check: compare our shortcuts with PyMC's own log density, and drop any that fails.

The batched evaluator, the proofs that a coordinate is unused and the cancelling of priors are our
own code. A fault in one of them may slow a run down, but must not change its answer. So each check
that fails changes the `ModelGraph` to take a slower exact route, and whatever was built on the
graph must then be built again.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from pymc_cc._display import logger
from pymc_cc._graph import black_box
from pymc_cc._model.checks import check_bounds_finite, check_parameters_defined
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.reading.angles import move_cuts
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array

_N_DRAWS, _FEWEST_DRAWS, _NUMBERS_DRAWN = 400, 8, 1e5  # small beside set-up
_N_POINTS = 2  # PyMC's graph runs uncompiled, so each point is slow
_MAX_CONFIGURATIONS = 6  # each costs a trace through the graph
_MODERATE = 8.0  # within this of the initial point, no parameter overflows
_TINY, _HUGE = 1e-100, 1e12  # a parameter beyond these is about to underflow, or to round badly
_IN_THE_TAIL = -15.0  # below this, PyMC's unstabilised graph is itself inexact


def _finite_rows(x: Array, n_rows: int) -> Array:
    return np.broadcast_to(np.isfinite(x).reshape(len(x), -1).all(1), n_rows)


@np.errstate(all="ignore")
def _agree(ours: Array, theirs: Array) -> bool:
    """Compare a term's elements with PyMC's.

    Those where PyMC's is not finite are skipped, as its unstabilised graph may have underflowed.
    But if all of PyMC's are minus infinity, ours must not all be finite.
    """
    if ours.shape != theirs.shape:
        ours, theirs = np.array(ours.sum()), np.array(theirs.sum())
    defined = np.isfinite(theirs)
    if not defined.any():
        return not (theirs.size and np.isfinite(ours).all() and (theirs == -np.inf).all())
    precision = 1e-3 if theirs.dtype == np.float32 else 1e-6
    close = np.abs(ours - theirs) <= precision * (1 + np.abs(theirs))
    close |= (theirs < _IN_THE_TAIL) & (np.abs(ours - theirs) < 1)
    return bool(close[defined].all())


class LogpCheck:
    """The logp check. Its methods return False if they had to change the graph."""

    def __init__(self, graph: ModelGraph):
        self.graph, self._rng = graph, np.random.default_rng(0)

    def _term(self, name: str) -> PointFunction:
        return PointFunction(self.graph, [self.graph.terms[name]])

    def _only_overflows(self, name: str, values: Values, failed: Array) -> bool:
        """Tell whether a prior failed only because its parents were too large for a float."""
        graph = self.graph
        sizes = [np.abs(x[x != 0]) for x in graph.scales[name].prior_parameters(values)]
        if all(((x > _TINY) & (x < _HUGE)).all() for x in sizes):
            return False
        for parent in graph.parents(name):
            distance = np.abs(values[parent] - graph.parameters[parent].initial)
            failed = failed & (distance.reshape(len(distance), -1) < _MODERATE).all(1)
        return not failed.any()

    def _draw(self, name: str, values: Values, n_rows: int) -> Array | None:
        if name not in self.graph.cancellable:
            return None
        try:
            return self.graph.scales[name].draw_prior(values, self._rng, n_rows)
        except (ArithmeticError, NotImplementedError, TypeError, ValueError):
            return None

    def _is_sound(
        self, name: str, term: PointFunction, values: Values, draws: Array | None, judged: Array
    ) -> bool:
        graph = self.graph
        if draws is not None:
            failed = judged & ~_finite_rows(term(values | {name: draws})[0], len(judged))
        elif name in graph.drawable:
            return False
        else:
            # Drawing a count also fails at a huge but valid mean, so ask PyMC's own checks.
            failed = judged & ~graph.validity(name)(values)[0]
        return not failed.any() or self._only_overflows(name, values, failed)

    @np.errstate(all="ignore")
    def _check_priors(self) -> Values:
        """Draw from each prior, given parents spread wider than theirs, and return the draws.

        If its draws have no density, its parents can make it invalid, and its mass is not one.
        """
        graph, rng = self.graph, self._rng
        size = sum(p.size for p in graph.parameters.values())
        n = int(np.clip(_NUMBERS_DRAWN / max(size, 1), _FEWEST_DRAWS, _N_DRAWS))
        values = graph.initial_values()
        valid: dict[str, Array] = {}
        for name, p in graph.parameters.items():
            parents_valid = np.all([np.ones(n, bool), *(valid[x] for x in graph.parents(name))], 0)
            term, draws = self._term(name), self._draw(name, values, n)
            is_trusted = graph.priors[name].has_mass_one
            if is_trusted and not self._is_sound(name, term, values, draws, parents_valid):
                check_parameters_defined(graph, name)
                logger.info("The prior of '%s' is not always valid, so it is measured.", name)
                graph.cancellable.discard(name)
                if name not in graph.imputed:
                    graph.normalised.discard(name)
            if not p.discrete:
                draws = p.initial + rng.normal(size=(n, *p.shape)) if draws is None else draws
                # The second half of the rows go ever further out, up to twice as far.
                stretch = np.linspace(-1, 1, n).clip(0).reshape(n, *[1] * len(p.shape))
                values[name] = draws + stretch * (draws - np.median(draws, 0))
            elif draws is not None:
                values[name] = draws
            valid[name] = parents_valid & _finite_rows(term(values)[0], n)
        return values

    def _compiled_disagrees(self, name: str, values: Values, ours: Array) -> bool:
        """Ask the function that PyMC would compile, and use it from now on if ours differs."""
        graph = self.graph
        inputs = [
            graph.parameters[x].value for x in sorted(graph.names_in([graph.pymc_terms[name]]))
        ]
        (term,) = black_box([graph.pymc_terms[name]], inputs)
        theirs = PointFunction(graph, [term])(values)[0][0]
        if _agree(ours, theirs):
            return False
        logger.info("Our log density of '%s' differs from PyMC's, so PyMC's is used.", name)
        graph.terms[name], graph.reads[name] = term, graph.names_in([term])
        return True

    def check_density(self, points: Iterable[Values]) -> bool:
        """Compare every term with PyMC's own, at points given as batches of one."""
        graph, is_well = self.graph, True
        for values in points:
            values = graph.initial_values() | values
            point = {
                p.value: values[x][0].astype(p.initial.dtype) for x, p in graph.parameters.items()
            }
            try:
                with np.errstate(all="ignore"):
                    reference = graph.reference(point)
            except (ArithmeticError, IndexError, ValueError):
                continue  # PyMC has no density here to compare with.
            found = graph.evaluate(values)
            for name, theirs in zip(graph.pymc_terms, reference):
                ours = found[graph.terms[name]][0]
                if not _agree(ours, theirs) and self._compiled_disagrees(name, values, ours):
                    is_well = False
        return is_well

    def check_usage(self, target: Target, configurations: Array, z: Array) -> bool:
        """Redraw the coordinates that a value is said not to use; the density must not change."""
        is_well, space = True, target.space
        for m in configurations[:: 1 + len(configurations) // _MAX_CONFIGURATIONS]:
            if not (unused := ~target.used(m)).any():
                continue
            names = space.names_of(unused)
            rows = np.tile(z, (len(names) + 1, 1))
            for row, name in zip(rows, names):
                row += (unused & space.mask_of([name])) * self._rng.uniform(0.5, 1.5, space.dim)
            logps = target.log_density(m[None], rows, unused[None])
            for name, logp in zip(names, logps):
                if not np.isclose(logp, logps[-1], rtol=1e-9, atol=1e-7):
                    logger.info("'%s' matters where it seemed unused, so it is fitted.", name)
                    self.graph.always_used.add(name)
                    is_well = False
        return is_well

    def check_states(self, target: Target, states: Iterable[tuple[Array, Array]]) -> bool:
        """Make all checks at some pairs of ``m`` and ``z``, which should be posterior ones."""
        states = list(states)
        points = [target.values(m[None], z[None]) for m, z in states]
        results = [self.check_usage(target, m[None], z) for m, z in states]
        results += [self.check_density(points), not move_cuts(self.graph, points)]
        return all(results)

    def _points_near_the_start(self, draws: Values) -> list[Values]:
        """Return points with drawn discrete variables, and continuous ones that are not special."""
        return [
            {
                name: draws[name][[i % len(draws[name])]]
                if p.discrete
                else p.initial + self._rng.uniform(-0.3, 0.3, (1, *p.shape))
                for name, p in self.graph.parameters.items()
            }
            for i in range(_N_POINTS)
        ]

    def check_the_start(self) -> None:
        """Check the priors, and the density near the initial point, before anything is built."""
        check_bounds_finite(self.graph)
        points = self._points_near_the_start(self._check_priors())
        self.check_density(points)
        move_cuts(self.graph, points)


def read_model(model: Any, only: Collection[str] | None = None) -> ModelGraph:
    """Read a model, or some of its terms, and check its priors and its density."""
    graph = ModelGraph(model, only)
    LogpCheck(graph).check_the_start()
    return graph
