"""The step methods: thin adapters from PyMC's contract, in both its versions, to our chains."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_cc._moves import ExactConditional, FittedValuesMove, Proposal
from pymc_cc._numerics import Point, logger
from pymc_cc._results import prefix
from pymc_cc._sampler import Chain, Options, Plan
from pymc_cc.pseudo_priors import PseudoPriors

_STAT_TYPES = {"origin": np.int64, "candidates": np.int64, "warning": SamplerWarning}


@dataclass_state
class _SamplingState(StepMethodState):
    tune: bool
    _chain: Chain


class _IndexStep(BlockedStep):
    """What the three steps share."""

    _state_class = _SamplingState
    _needs_index = True
    stats_dtypes_shapes: dict[str, tuple]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if not kwargs.get("blocked", True):
            raise ValueError(f"{cls.__name__} moves its variables together. Drop blocked=False.")
        return super().__new__(cls, *args, **kwargs)

    def _set_up(self, vars: Any, model: Any, rng: Any, **options: Any) -> None:
        self.rng, self.tune = get_random_generator(rng), True
        seed = 0 if rng is None else int(self.rng.integers(2**63))
        variables = list(vars) if isinstance(vars, list | tuple) else [vars]
        self._options = Options(variables, seed=seed, **options)
        self._make_plan(modelcontext(model))
        space = self._plan.space
        logger.info(
            "%s: '%s' jumps with %s; strategy '%s': %s.",
            type(self).__name__,
            space.index.label,
            space.names or "no other variable",
            self.strategy,
            self._plan.move.description,
        )

    def _make_plan(self, model: Any) -> None:
        plan = self._plan = Plan(model, self._options, self._needs_index)
        self._vars = [p.value for p in [*plan.index.parameters, *plan.space.parameters]]
        self.var_names = tuple(variable.name for variable in self._vars)
        self._data_cells, self._chain = plan.graph.data_cells, Chain(plan)
        stem = prefix(plan.index.label)
        types = {
            name: _STAT_TYPES.get(name.removeprefix(stem), float) for name in self._chain.names
        }
        self.stats_dtypes = [types]
        self.stats_dtypes_shapes = {
            name: (dtype, None if name == "warning" else []) for name, dtype in types.items()
        }

    def _follow_data(self) -> None:
        """Read the model again, and refit, if ``pm.set_data`` has changed it."""
        for storage, seen in self._data_cells:
            if storage[0] is not seen:
                self._make_plan(self._plan.graph.model)
                return

    def _follow_model(self) -> None:
        """The same, also if the model has grown. That check is too slow for every draw."""
        if self._plan.graph.has_grown:
            self._make_plan(self._plan.graph.model)
        self._follow_data()

    @property
    def vars(self) -> list:
        """The value variables that the step moves."""
        # pm.sample reads this first, in the parent process: the moment to notice a change.
        self._follow_model()
        return self._vars

    @property
    def strategy(self) -> str:
        """The way in which the step moves the index."""
        return self._plan.strategy

    @property
    def candidates(self) -> int:
        """The number of candidates for each index value."""
        return self._plan.move.n_candidates

    @property
    def pseudo_priors(self) -> PseudoPriors:
        """The fitted pseudo-priors, to inspect or save."""
        self._follow_model()
        move = self._chain.move
        if not isinstance(move, FittedValuesMove):
            raise AttributeError(
                "Only a step that fits one pseudo-prior for each index value (strategy 'all') has "
                "pseudo_priors to show."
            )
        return PseudoPriors._of(move.targets, move.fits)

    def set_rng(self, rng: Any) -> None:
        """Begin a chain (PyMC 5)."""
        self._begin_chain(rng, None)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain (PyMC 6)."""
        self._begin_chain(rng, draws)

    def _begin_chain(self, rng: Any, n_draws: int | None) -> None:
        self._follow_model()
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._chain = Chain(self._plan, n_draws)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one transition."""
        if self._data_cells:
            self._follow_data()
        point, statistics = self._chain.transition(point, self.rng, self.tune)
        return point, [statistics]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list]]:
        column = TextColumn(
            "{task.fields[cc_switch_rate]:.2f}", table_column=Column("Switch rate", ratio=1)
        )
        return [column], {"cc_switch_rate": [0.0] * n_chains}

    def _make_progressbar_update_functions(self) -> tuple[Callable, ...]:
        name = prefix(self._plan.index.label) + "switch_rate"
        return (lambda statistics: {"cc_switch_rate": statistics[name]},)


class FrozenCCStep(_IndexStep):
    """Sample a discrete index together with the parameters that change with it.

    This is the frozen Carlin and Chib sampler, Algorithm 4 of [1]_. It draws candidate parameters
    for the index values from pseudo-priors, draws the index in proportion to their weights and
    keeps the chosen candidate. It leaves the model's own posterior invariant, so it may run beside
    any other step.

    Parameters
    ----------
    vars : list of variables or names
        The index (one or more discrete variables) and, optionally, the continuous variables that
        jump with it. Given the index alone, the step chooses them and logs its choice.
    pseudo_priors : None, "prior", dict, list or PseudoPriors
        ``None`` fits them. ``"prior"`` uses each variable's prior given the index. Your own go in a
        dict by index value, or a list in the order of the support, of ``{variable: distribution}``
        with ``pm.X.dist(...)`` or frozen SciPy distributions on the variable's own scale. With one
        variable, the distribution alone will do. A ``.dist`` may depend on variables that other
        steps sample.
    candidates : int, optional
        Candidates for each index value. With more than one, the parameters also move while the
        index stays. The default is 1 with your own pseudo-priors, which is the paper's algorithm;
        with fitted ones the step chooses.
    strategy : {"all", "neighbourhood", "dependent", "independent"}, optional
        Weigh all index values, subsets of a large scalar index, blocks of dependent indices, or
        independent indices at once. By default the step chooses from the model.
    neighbourhood : int or callable, optional
        Your own subsets: the width of a window (for a vector of indicators, the size of a block),
        or a function from an index value to the values that are its neighbours.
    progressbar : bool, default True
        Whether to show progress when fitting takes more than two seconds.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    rng : int or numpy.random.Generator, optional
        Seeds the fit, which is otherwise deterministic. ``pm.sample`` seeds the chains.
    blocked, initial_point, compile_kwargs
        Accepted because PyMC passes them to every step. They have no effect.

    Notes
    -----
    A mode of the posterior that the fit does not find is seldom visited and leaves no trace in the
    diagnostics. The fit searches for modes, but cannot prove that it has found them all.

    References
    ----------
    .. [1] R. Douc, F. Maire and J. Olsson, "On the use of Markov chain Monte Carlo methods for the
       sampling of mixture models: a statistical perspective".

    Examples
    --------
    >>> with pm.Model():
    ...     m = pm.Bernoulli("m", 0.5)
    ...     pm.Normal("y", m * pm.Normal("effect", 0, 10), 1, observed=[0.9, 1.7, 1.2])
    ...     idata = pm.sample(step=cc.FrozenCCStep([m]))
    """

    name = "frozen_cc"

    def __init__(
        self,
        vars: Any,
        *,
        pseudo_priors: Any = None,
        candidates: int | None = None,
        strategy: str | None = None,
        neighbourhood: int | Callable | None = None,
        progressbar: bool = True,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ):
        self._set_up(
            vars,
            model,
            rng,
            pseudo_priors=pseudo_priors,
            candidates=candidates,
            strategy=strategy,
            neighbourhood=neighbourhood,
            progressbar=progressbar,
        )


class CarlinChibStep(_IndexStep):
    """Like `FrozenCCStep`, but refresh the parameters after each index move.

    This is the Metropolised Carlin and Chib sampler (Algorithm 3 of the paper that `FrozenCCStep`
    cites) or, with an `ExactConditional`, Carlin and Chib's own (Algorithm 2).

    Parameters
    ----------
    vars, pseudo_priors, candidates
        As for `FrozenCCStep`.
    refresh : str, Proposal or ExactConditional, optional
        ``"pseudo_prior"`` and ``"prior"`` are independence Metropolis-Hastings moves.
        ``"random_walk"`` and ``"nuts"`` are tuned for each index value.
        The default is ``"pseudo_prior"``; it is ``"nuts"`` where a fit is poor, and
        ``"random_walk"`` for ``pseudo_priors="prior"`` and for dependent indices.
    strategy, neighbourhood, progressbar, model, rng, blocked, initial_point, compile_kwargs
        As for `FrozenCCStep`.
    """

    name = "carlin_chib"

    def __init__(
        self,
        vars: Any,
        *,
        pseudo_priors: Any = None,
        candidates: int | None = None,
        refresh: str | Proposal | ExactConditional | None = None,
        strategy: str | None = None,
        neighbourhood: int | Callable | None = None,
        progressbar: bool = True,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ):
        self._set_up(
            vars,
            model,
            rng,
            pseudo_priors=pseudo_priors,
            candidates=candidates,
            strategy=strategy,
            neighbourhood=neighbourhood,
            progressbar=progressbar,
            refreshes=True,
            refresh=refresh,
        )


class IndexGibbsStep(_IndexStep):
    """Draw the index given the parameters, then refresh them: the baseline, which often sticks.

    With an `ExactConditional` this is the Gibbs sampler (Algorithm 1 of the paper that
    `FrozenCCStep` cites), and otherwise Metropolis-within-Gibbs.

    Parameters
    ----------
    vars
        As for `FrozenCCStep`.
    refresh : str, Proposal or ExactConditional, default "random_walk"
        As for `CarlinChibStep`.
    strategy, neighbourhood, model, rng, blocked, initial_point, compile_kwargs
        As for `FrozenCCStep`.
    """

    name = "index_gibbs"

    def __init__(
        self,
        vars: Any,
        *,
        refresh: str | Proposal | ExactConditional | None = None,
        strategy: str | None = None,
        neighbourhood: int | Callable | None = None,
        model: Any = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ):
        self._set_up(
            vars,
            model,
            rng,
            pseudo_priors=None,
            candidates=None,
            strategy=strategy,
            neighbourhood=neighbourhood,
            progressbar=False,
            refreshes=True,
            refresh=refresh,
            holds=True,
        )
