"""The mass of a prior that a transform or a Potential has cut, and the prior odds of an index."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from pymc_cc._evidence.integral import Estimate, Goal, Integral
from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Index, ModelGraph, PointFunction, Target, Values
from pymc_cc._numerics import Array, Generator, log_sum_exp

_N_DRAWS = 400_000  # gives the odds under a hyperprior to about 0.002
_SIMULATION_WORK = 3e7  # numbers drawn
_BATCH_MEMORY = 2**21  # numbers
_MAX_SETTINGS = 256  # of other discrete variables, each of which needs its own fit
_MAX_ENUMERATED = 2**16  # settings that one batch can sum exactly
_PRIOR_GOAL = Goal(0.002, 0.01, 1_000_000)


class PriorPart:
    """Some terms of the prior, which depend on no others.

    Improper variables among them are held still: they have no mass to count.
    """

    def __init__(self, graph: ModelGraph, terms: Collection[str]):
        self.graph = graph
        self.terms = [name for name in graph.terms if name in terms and name not in graph.improper]
        self.variables = [name for name in self.terms if name in graph.parameters]
        self.held = graph.improper.intersection(terms)

    def simulate(self, fixed: Values, seed: int) -> Iterator[tuple[Values, Array]]:
        """Yield batches of prior draws, weighed by the Potentials and the fixed values' priors."""
        graph, rng = self.graph, np.random.default_rng(seed)
        drawn = [name for name in self.variables if name not in fixed]
        weighing = PointFunction(graph, [graph.terms[x] for x in self.terms if x not in drawn])
        size = max(sum(graph.parameters[name].size for name in self.variables), 1)
        n_draws = int(np.clip(_SIMULATION_WORK / size, 2000, _N_DRAWS)) if drawn else 1
        n_batches = 1 + n_draws * size // _BATCH_MEMORY
        for _ in range(n_batches):
            values = graph.draw_prior(drawn, fixed, rng, n := n_draws // n_batches)
            terms = (term.reshape(len(term), -1).sum(1) for term in weighing(values))
            yield values, np.fmax(sum(terms, np.zeros(n)), -np.inf)

    def simulated_weights(self, fixed: Values, seed: int = 0) -> Array:
        """Return log weights whose mean is the mass."""
        return np.concatenate([log_weights for _, log_weights in self.simulate(fixed, seed)])

    def _other_index(self, fixed: Values) -> Index:
        others = [self.graph.parameters[name] for name in self.variables if name not in fixed]
        return Index(self.graph, [p for p in others if p.discrete])

    def _integrated(self, fixed: Values, goal: Goal, rng: Generator, shift: float) -> Estimate:
        graph, index = self.graph, self._other_index(fixed)
        continuous = [name for name in self.variables if not graph.parameters[name].discrete]
        held = {name: graph.initial_values()[name] + shift for name in self.held}
        target = Target(graph, index, continuous, fixed | held, self.terms)
        everything, start = np.ones(target.space.dim, bool), target.space.initial
        if not continuous:
            return Estimate(
                float(log_sum_exp(target.log_density(index.settings(), start[None]))), 0
            )
        posteriors = [
            Conditional(target, m, everything, ~everything, start) for m in index.settings()
        ]
        integral = Integral(posteriors, [fit_pseudo_prior(x, rng) for x in posteriors])
        integral.extend(goal, rng)
        is_sound = integral.is_reliable or integral.quality.log_mean == -np.inf
        return integral.estimate if is_sound else Estimate(integral.estimate.log, math.inf)

    def _can_be_integrated(self, fixed: Values) -> bool:
        is_discrete = all(self.graph.parameters[name].discrete for name in self.variables)
        limit = _MAX_ENUMERATED if is_discrete else _MAX_SETTINGS
        return self._other_index(fixed).n_settings <= limit

    def can_be_simulated(self, fixed: Values) -> bool:
        return not self.held and self.graph.normalised.issuperset(set(self.variables) - set(fixed))

    def log_mass(self, fixed: Values, rng: Generator, goal: Goal = _PRIOR_GOAL) -> Estimate:
        """Return the log mass with some variables fixed. Its error is infinite if it is unknown."""
        simulated = Estimate(math.nan, math.inf)
        if self.can_be_simulated(fixed):
            log_weights = self.simulated_weights(fixed, int(rng.integers(2**63)))
            simulated = _log_ratio(log_weights, np.zeros(len(log_weights)))
            if simulated.mcse <= goal.aim:
                return simulated
        if not self._can_be_integrated(fixed):
            return simulated
        found = self._integrated(fixed, goal, rng, 0.0)
        if self.held:
            elsewhere = self._integrated(fixed, goal, rng, 1.0)
            if abs(found.log - elsewhere.log) > 4 * math.hypot(found.mcse, elsewhere.mcse) + 1e-6:
                raise ValueError(
                    f"The mass of the prior of {self.variables} depends on {sorted(self.held)}, "
                    "whose prior is improper, so it cannot be normalised and no Bayes factor is "
                    "defined."
                )
        return simulated if simulated.mcse < found.mcse else found

    def log_odds(self, first: Values, second: Values) -> tuple[Estimate, list[bool]]:
        """Return the log prior odds of two settings, and whether each is possible."""
        if self.can_be_simulated(first):
            # The same seed for both, so that most of the error cancels.
            weights = self.simulated_weights(first), self.simulated_weights(second)
            if (found := _log_ratio(*weights)).mcse <= _PRIOR_GOAL.enough:
                return found, [True, True]
        rng = np.random.default_rng(0)
        masses = self.log_mass(first, rng), self.log_mass(second, rng)
        odds = Estimate(masses[0].log - masses[1].log, math.hypot(masses[0].mcse, masses[1].mcse))
        return odds, [mass.log != -math.inf for mass in masses]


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
