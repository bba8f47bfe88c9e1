"""The mass of a prior that has no closed form: by counting draws, and else by integration."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from pymc_cc._evidence.fitted import integrate
from pymc_cc._evidence.integral import Estimate, Goal
from pymc_cc._model import Index, ModelGraph, PointFunction, Target, Values
from pymc_cc._numerics import Array, Generator, WeightQuality, log_sum_exp

_N_DRAWS = 400_000  # gives the odds under a hyperprior to about 0.002
_SIMULATION_WORK = 3e7  # numbers drawn
_BATCH_MEMORY, _LARGEST_BATCH = 2**20, 50_000  # numbers; rows
_FEWEST_DRAWS = 2000
ENUMERATED = 2**16  # settings that one batch can sum exactly
_PRIOR_GOAL = Goal(0.002, 0.01, 1_000_000)
_UNKNOWN = Estimate(math.nan, math.inf)
_FAR_OUT = {"": 1e30, "log": 100.0}  # in unconstrained space, by the transform
_INFINITE_VARIANCE = 0.5  # a Pareto shape; it is itself infinite if the weights are tied
_NOTEWORTHY = 0.01  # a log mass


class CannotCount(Exception):
    """Some draws have parameters under which a prior has a mass that is neither zero nor one."""


def _totals(term: Array) -> Array:
    return term.reshape(len(term), -1).sum(1)


def _revived(values: Values, is_alive: Array) -> Values:
    """Fill the rows that were cut off from one that was not, so that children can be drawn."""
    rows = np.where(is_alive, np.arange(len(is_alive)), is_alive.argmax())
    return {name: x if len(x) == 1 else x[rows] for name, x in values.items()}


class PriorPart:
    """Some terms of the prior, which depend on no others.

    Improper variables among them are held still: they have no mass to count.
    """

    def __init__(self, graph: ModelGraph, terms: Collection[str]):
        self.graph = graph
        self.terms = [name for name in graph.terms if name in terms and name not in graph.improper]
        self.variables = [name for name in self.terms if name in graph.parameters]
        self.held = graph.improper.intersection(terms)
        self._read = read = set().union(*(graph.reads[name] - {name} for name in self.terms))
        # Each of these has mass one or zero, as its parameters are valid or not.
        self._leaves = {x for x in self.variables if x not in read and graph.priors[x].has_mass_one}
        self._validity = {x: graph.validity(x) for x in self.variables if x not in graph.normalised}

    def _is_valid(self, name: str, values: Values) -> Array:
        (is_valid,) = self._validity[name](values)
        if not is_valid.all():
            (term,) = PointFunction(self.graph, [self.graph.terms[name]])(values)
            if (~is_valid & np.isfinite(_totals(term))).any():
                raise CannotCount  # as when only one component of a mixture is invalid
        return is_valid

    def _draw(self, name: str, values: Values, rng: Generator, n_rows: int) -> Array:
        try:
            return self.graph.scales[name].draw_unclipped(values, rng, n_rows)
        except (ArithmeticError, NotImplementedError, TypeError, ValueError) as error:
            raise CannotCount from error

    def _draw_batch(
        self, fixed: Values, drawn: Collection[str], rng: Generator, n_rows: int
    ) -> tuple[Values, Array]:
        """Draw parents first, and mark the rows that no invalid parameter or transform cuts off."""
        values, is_alive = self.graph.initial_values() | fixed, np.ones(n_rows, bool)
        for name in self.variables:
            if name in self._validity and name not in fixed:
                is_alive &= self._is_valid(name, values)
            if name in drawn and is_alive.any():
                values = values if is_alive.all() else _revived(values, is_alive)
                values[name] = self._draw(name, values, rng, n_rows)
                is_alive &= ~np.isnan(_totals(values[name]))
        return values, is_alive

    def _n_draws(self, most: int) -> tuple[int, int]:
        """Return how many draws the budget allows, and how many make a batch."""
        size = max(sum(self.graph.parameters[name].size for name in self.variables), 1)
        n_draws = int(np.clip(_SIMULATION_WORK / size, _FEWEST_DRAWS, max(most, _FEWEST_DRAWS)))
        return n_draws, int(np.clip(_BATCH_MEMORY // size, 1, min(n_draws, _LARGEST_BATCH)))

    def simulate(
        self, fixed: Values, seed: int, wanted: Collection[str] = (), most: int = _N_DRAWS
    ) -> Iterator[tuple[Values, Array]]:
        """Yield batches of prior draws, weighed by the Potentials and the fixed values' priors.

        Of the variables that nothing here reads, only the ``wanted`` ones are drawn.
        """
        graph, rng = self.graph, np.random.default_rng(seed)
        drawn = set(self.variables) - set(fixed) - (self._leaves - set(wanted))
        weighed = [x for x in self.terms if x in fixed or x not in self.variables]
        weighing = PointFunction(graph, [graph.terms[name] for name in weighed])
        n_draws, n_rows = self._n_draws(most) if drawn else (1, 1)
        for _ in range(n_draws // n_rows):
            values, is_alive = self._draw_batch(fixed, drawn, rng, n_rows)
            if is_alive.any() and not is_alive.all():
                values = _revived(values, is_alive)
            log_weights = sum(map(_totals, weighing(values)), np.zeros(n_rows))
            yield values, np.where(is_alive, np.fmax(log_weights, -np.inf), -np.inf)

    def can_be_simulated(self, fixed: Values, wanted: Collection[str] = ()) -> bool:
        """Tell whether all that `simulate` would draw can be drawn."""
        drawn = set(self.variables) - set(fixed) - (self._leaves - set(wanted))
        return not self.held and all(self.graph.priors[name].can_be_drawn for name in drawn)

    def _counted(self, fixed: Values, rng: Generator, goal: Goal, hopeless: float) -> Estimate:
        """Draw until the aim is met, or even the whole budget would leave a ``hopeless`` error."""
        found, log_weights = _UNKNOWN, np.zeros(0)
        if not self.can_be_simulated(fixed):
            return found
        n_draws, _ = self._n_draws(goal.max_draws)
        try:
            for _, batch in self.simulate(fixed, int(rng.integers(2**63)), most=goal.max_draws):
                log_weights = np.append(log_weights, batch)
                found = _log_ratio(log_weights, np.zeros(len(log_weights)))
                at_the_end = found.mcse * math.sqrt(len(log_weights) / n_draws)
                is_settled = found.mcse <= goal.aim or at_the_end > hopeless
                if is_settled and len(log_weights) >= _FEWEST_DRAWS:
                    break
        except CannotCount:
            return _UNKNOWN
        is_continuous = not any(
            self.graph.parameters[x].discrete for x in {*self.variables} - {*fixed}
        )
        # A Potential that widens a prior has mass where the draws do not go.
        has_heavy_tail = _INFINITE_VARIANCE < WeightQuality.of(log_weights).pareto_k < math.inf
        return _UNKNOWN if is_continuous and has_heavy_tail else found

    def _never_falls(self, name: str, fixed: Values) -> bool:
        """Tell whether a density of the user's stays level far out, and so has no finite mass."""
        graph, parameter = self.graph, self.graph.parameters[name]
        if name in self._read or graph.priors[name].is_known or parameter.discrete:
            return False
        if parameter.transform_name not in _FAR_OUT:
            return False
        shifts = _FAR_OUT[parameter.transform_name] * np.array([1, 2, -1, -2])
        rows = {name: np.add.outer(shifts, parameter.initial)}
        (term,) = PointFunction(graph, [graph.terms[name]])(graph.initial_values() | fixed | rows)
        far, farther = np.broadcast_to(_totals(term), 4).reshape(2, 2).T
        return bool((np.isfinite(far) & (farther >= far - 1e-9)).any())

    def _integrated(self, fixed: Values, goal: Goal, rng: Generator, shift: float) -> Estimate:
        graph = self.graph
        free = [graph.parameters[name] for name in self.variables if name not in fixed]
        fixed = fixed | {name: graph.initial_values()[name] + shift for name in self.held}
        if all(p.discrete for p in free) and (index := Index(graph, free)).n_settings <= ENUMERATED:
            target = Target(graph, index, [], fixed, self.terms)
            logps = target.log_density(index.settings(), np.zeros((1, 0)))
            return Estimate(float(log_sum_exp(logps)), 0.0)
        return integrate(graph, fixed, self.terms, goal, rng)

    def log_mass(self, fixed: Values, rng: Generator, goal: Goal = _PRIOR_GOAL) -> Estimate:
        """Return the log mass with some variables fixed. Its error is infinite if it is unknown."""
        if any(self._never_falls(name, fixed) for name in self.variables):
            return _UNKNOWN
        counted = self._counted(fixed, rng, goal, 2 * goal.enough)
        if counted.mcse <= goal.enough:
            return counted
        found = self._integrated(fixed, goal, rng, 0.0)
        if self.held:
            elsewhere = self._integrated(fixed, goal, rng, 1.0)
            if abs(found.log - elsewhere.log) > 4 * math.hypot(found.mcse, elsewhere.mcse) + 1e-6:
                raise ValueError(
                    f"The mass of the prior of {self.variables} depends on {sorted(self.held)}, "
                    "whose prior is improper, so it cannot be normalised and no Bayes factor is "
                    "defined."
                )
        if found.mcse > goal.enough and found.log != -math.inf:
            counted = self._counted(fixed, rng, goal, math.inf)
        return counted if counted.mcse < found.mcse else found

    def _simulated_weights(self, fixed: Values) -> Array:
        return np.concatenate([log_weights for _, log_weights in self.simulate(fixed, 0)])

    def log_odds(self, first: Values, second: Values) -> tuple[Estimate, list[bool]]:
        """Return the log prior odds of two settings, and whether each is possible."""
        if self.can_be_simulated(first):
            with suppress(CannotCount):
                # The same seed for both, so that most of the error cancels.
                found = _log_ratio(self._simulated_weights(first), self._simulated_weights(second))
                if found.mcse <= _PRIOR_GOAL.enough:
                    return found, [True, True]
        rng = np.random.default_rng(0)
        masses = self.log_mass(first, rng), self.log_mass(second, rng)
        odds = Estimate(masses[0].log - masses[1].log, math.hypot(masses[0].mcse, masses[1].mcse))
        return odds, [mass.log != -math.inf for mass in masses]

    def _surprise(self, name: str) -> str | None:
        """Say why a prior may lack mass one, unless the user cut it on purpose."""
        prior = self.graph.priors[name]
        if not prior.is_known:
            return "has a density of your own"
        if prior.is_cut and self.graph.parameters[name].is_angle:
            return "is cut to the angles from -pi to pi"
        is_invalid = prior.has_mass_one and name in self._validity
        return "is invalid for some values of its parents" if is_invalid else None

    def notes(self, mass: Estimate) -> list[str]:
        """Say if the mass is not one, where the user may not expect that."""
        if abs(mass.log) < _NOTEWORTHY + 4 * mass.mcse:
            return []
        return [
            f"The prior of '{name}' {cause}. With all that is tied to it, its log mass is "
            f"{mass.log:.3g} and not 0, so it was normalised."
            for name in self.variables
            if (cause := self._surprise(name))
        ]


def _log_ratio(first: Array, second: Array) -> Estimate:
    """Return the log ratio of the means of paired weights, with the delta method's error."""
    log_weights = np.array([first, second])
    totals = log_sum_exp(log_weights)
    if not np.isfinite(totals).all():
        return Estimate(float(totals[0]) - float(totals[1]), math.inf)
    shares = np.exp(log_weights - totals[:, None])
    # With a handful of draws that count, the error itself is unknown.
    is_measured = len(first) == 1 or shares.max() < 0.05
    error = np.std(shares[0] - shares[1]) * np.sqrt(len(first)) if is_measured else math.inf
    return Estimate(float(totals[0] - totals[1]), float(error))
