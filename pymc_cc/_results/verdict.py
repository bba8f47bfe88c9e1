"""Decide whether a finished run can be trusted, whichever sampler made it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_cc._results.frozen import Frozen
from pymc_cc._results.labels import labels_switch, pairs_run
from pymc_cc._results.problem import MIN_SWITCHES, OWN_MORE, USE_OUR_STEP, Problem, describe
from pymc_cc._results.quantities import Parameters, Quantity, index_quantities, parameter_quantities
from pymc_cc._results.run import IndexRun
from pymc_cc._results.statistics import CHANGED
from pymc_cc._results.step_checks import (
    divergences,
    is_roaming,
    poor_fit,
    run_problems,
    stuck_neighbours,
)

_MIN_DRAWS = 100
# Beyond this many numbers, autocorrelations are taken between blocks of draws, to save time.
_LARGE_TRACE = 5_000_000
_BLOCKS_IF_LARGE = 250


def repeated_chains(run: IndexRun) -> list[Problem]:
    """Notice chains that were run with one seed and then joined: they shrink the error falsely."""
    if run.n_chains == 1:
        return []
    ends = [x[:, -_MIN_DRAWS:].values for x in (run.variable, *run.continuous.values())]
    # Chains that hardly move can agree by chance.
    lively = [x for x in ends if (x[:, 1:] != x[:, :-1]).sum() >= MIN_SWITCHES * run.n_chains]
    distinct = {hash(tuple(x[chain].tobytes() for x in lively)) for chain in range(run.n_chains)}
    if not lively or len(distinct) == run.n_chains:
        return []
    return [Problem("Some chains are copies of each other. Give each its own random_seed.")]


def _seldom_switched(run: IndexRun) -> list[Problem]:
    """Without weights, only its switches show that a variable's other values are within reach.

    A scalar of the same step that sticks holds this variable in one part of the posterior too.
    """
    switches = {
        name.removeprefix(CHANGED): np.count_nonzero(changed)
        for name, changed in run.statistics.items()
        if name.startswith(CHANGED)
    }
    if run.is_scalar or not run.statistics:
        switches[run.name] = run.switches.sum()
    remedy = f"Take more draws, or compare() a model for each value. {OWN_MORE}"
    return [
        Problem(
            f"'{name}' switched {count} times: the chain is stuck, unless one value truly "
            "dominates, and visit counts cannot tell which. "
            f"{remedy if run.statistics else USE_OUR_STEP}",
            stuck=True,
        )
        for name, count in switches.items()
        if count < MIN_SWITCHES
    ]


def _slowness(quantities: list[Quantity], subject: str, remedy: str) -> list[Problem]:
    """Report the worst of some quantities, if it fails."""
    if disagreeing := [quantity for quantity in quantities if quantity.chains_disagree]:
        worst = max(disagreeing, key=lambda quantity: quantity.r_hat)
        text = (
            f"The chains disagree about {subject} (R-hat {worst.r_hat:.2f} for {worst.name}), so "
            f"some are stuck for long stretches. Take many more draws. {remedy}"
        )
        return [Problem(text, stuck=True)]
    if all(quantity.mixes for quantity in quantities):
        return []
    worst = max(quantities, key=lambda quantity: quantity.shortfall)
    text = (
        f"The run is too short for how slowly {subject} moves: {worst.name} takes about "
        f"{worst.time:.0f} draws to gain one effective draw and has {worst.ess:.0f} of them, so "
        "longer stays may have gone unseen and the errors may be too small. Take at least "
        f"{math.ceil(worst.shortfall) + 1} times as many draws. {remedy}"
    )
    return [Problem(text)]


@dataclass
class Verdict:
    """The judgement of a run. Each part is worked out when it is first needed."""

    run: IndexRun
    ignores_labels: bool = False
    """Whether to judge only which elements share a value, and not which value that is."""

    # How fast the run moves

    @property
    def _shortest_block(self) -> float:
        run = self.run
        if run.n_draws * run.n_elements <= _LARGE_TRACE:
            return 1
        return max(1, run.n_draws / _BLOCKS_IF_LARGE)

    @cached_property
    def _index_quantities(self) -> list[Quantity]:
        if self.ignores_labels:
            return index_quantities(pairs_run(self.run), block=1)
        return index_quantities(self.run, self._shortest_block)

    @cached_property
    def _parameters(self) -> Parameters:
        return parameter_quantities(self.run)

    @property
    def _parameters_matter(self) -> bool:
        """Exact weights integrate every parameter out, wherever the chain's own values are."""
        return not (self.run.record and self.run.record.exact)

    @property
    def quantities(self) -> list[Quantity]:
        """The slowest quantities of each kind, the slowest first."""
        found = self._index_quantities + self._parameters.quantities
        return sorted(found, key=lambda quantity: quantity.ess)

    @property
    def r_hat(self) -> float:
        """The largest R-hat of the index's own quantities."""
        return float(np.fmax.reduce([np.nan, *(x.r_hat for x in self._index_quantities)]))

    @property
    def slowest_time(self) -> float:
        """The longest autocorrelation time of anything that the estimates depend on."""
        quantities = self.quantities if self._parameters_matter else self._index_quantities
        return max((quantity.time for quantity in quantities), default=1.0)

    @property
    def block(self) -> float:
        """The block length for error bars: long enough to see a trace of the slowest quantity."""
        return max(self._shortest_block, math.floor(self.slowest_time))

    # The conclusion

    @cached_property
    def frozen(self) -> Frozen:
        return Frozen(self.run)

    def _slow_parameters(self) -> list[Problem]:
        remedy = "Reparametrise it, or pass it in vars so that it jumps with the index."
        return _slowness(
            self._parameters.quantities, f"a variable beside '{self.run.name}'", remedy
        )

    @cached_property
    def problems(self) -> list[Problem]:
        """What is wrong with the run, each problem with its remedy."""
        run = self.run
        if run.n_draws < _MIN_DRAWS or run.draws.shape[1] < _MIN_DRAWS / 10:
            lengths = f"{run.n_chains} chain(s) of {run.draws.shape[1]} draws"
            return [Problem(f"{lengths} are too few to judge '{run.name}'. Take more.")]

        if run.statistics:
            problems = run_problems(run.name, run.statistics, run.weights, run.describe)
            is_weighed = run.is_rao_blackwellised or "origin" in run.statistics
            if not (problems or is_weighed or is_roaming(run.statistics)):
                problems += _seldom_switched(run)
            problems += poor_fit(run.name, run.statistics)
            problems += divergences(run.name, run.statistics)
            problems += stuck_neighbours(run.name, run.statistics)
        else:
            problems = _seldom_switched(run)
        problems += repeated_chains(run)
        if run.switches.any() or not problems:  # otherwise it has been said of the whole index
            problems += self.frozen.problems()

        remedy = "Or let more variables jump with the index."
        if not run.statistics:
            remedy = "Or sample it with FrozenCCStep."
        slow = _slowness(self._index_quantities, f"'{run.name}'", remedy)
        if not slow and self._parameters_matter:
            slow = self._slow_parameters()
        return problems + slow

    @cached_property
    def label_advice(self) -> str:
        """What to say if the labels of an allocation switch; otherwise nothing."""
        if self.ignores_labels or not labels_switch(self.run):
            return ""
        return (
            f"Groups of elements of '{self.run.name}' exchange their values, as when the labels of "
            "a mixture switch, which blurs each element's own probabilities. "
            "coallocation_probabilities does not depend on the labels."
        )

    @property
    def caveats(self) -> list[str]:
        """What a reader should know, though it is no reason to reject the estimates."""
        caveats = [] if self.problems else self.frozen.caveats()
        if self.label_advice:
            caveats.append(self.label_advice)
        if relabelled := self._parameters.relabelled:
            caveats.append(
                f"The elements of {', '.join(relabelled)} mix well only once they are sorted, as "
                "when labels switch: do not summarise them one by one."
            )
        if not self._parameters_matter and not self.problems and self._slow_parameters():
            slowest = min(self._parameters.quantities, key=lambda quantity: quantity.ess)
            caveats.append(
                f"They do not depend on {slowest.name}, which has only {slowest.ess:.0f} effective "
                "draws and needs more before it is summarised."
            )
        return caveats

    @property
    def status(self) -> str:
        """One of "stuck", "unreliable", "dominated" and "ok"."""
        if any(problem.stuck for problem in self.problems):
            return "stuck"
        if self.problems:
            return "unreliable"
        if self.run.is_scalar and self.run.switches.sum() < MIN_SWITCHES:
            return "dominated"
        return "ok"

    @property
    def text(self) -> str:
        """The conclusion in words."""
        run = self.run
        if self.problems:
            conclusion = describe(self.problems)
        elif self.status == "dominated":
            best = max(run.values, key=lambda value: run.probabilities(value).mean())
            conclusion = (
                f"{run.describe(best)} truly dominates. The index rarely moves because the other "
                "values are improbable; the estimates can be used."
            )
        else:
            conclusion = f"'{run.name}' mixes well; the estimates can be used."
        return " ".join([conclusion, *self.caveats])


def find_problems(run: IndexRun) -> list[Problem]:
    """Say what is wrong with a run, each problem with its remedy."""
    return Verdict(run).problems
