"""The step methods."""

from collections.abc import Callable
from typing import Any

from pymc_cc._fitting import SavedFits
from pymc_cc._moves import ExactConditional, FittedValuesMove, Proposal
from pymc_cc._sampler import StepAdapter
from pymc_cc.pseudo_priors import PseudoPriors


def _unwrapped(pseudo_priors: Any) -> Any:
    return pseudo_priors._saved if isinstance(pseudo_priors, PseudoPriors) else pseudo_priors


class _IndexStep(StepAdapter):
    """What the three steps show of their plan."""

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
        """The fitted pseudo-priors, to inspect or save.

        A step that takes local jumps among up to 24 values fits them when they are first asked for.
        """
        self._follow_model()
        move = self._move_by_value or self._chain.move
        if not isinstance(move, FittedValuesMove):
            raise AttributeError(
                "Only a step that fits one pseudo-prior for each index value (strategy 'all') has "
                "pseudo_priors to show."
            )
        return PseudoPriors(*SavedFits.of(move.posteriors, move.fits))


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
        with fitted ones the step chooses. For local jumps, the proposals on each draw.
    strategy : str, optional
        ``"all"`` weighs every index value, ``"neighbourhood"`` subsets of a large scalar index,
        ``"selection"`` the indicators of a regression, ``"independent"`` all elements at once, and
        ``"dependent"`` those of any vector in turn. ``"summed_out"``, ``"listed"`` and
        ``"local_jumps"`` serve latent structure. By default the step chooses from the model.
    neighbourhood : int or callable, optional
        Your own subsets: the width of a window, or a function from an index value to the values
        that are its neighbours.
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
            pseudo_priors=_unwrapped(pseudo_priors),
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

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=cc.CarlinChibStep(["m"], refresh="random_walk"))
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
            pseudo_priors=_unwrapped(pseudo_priors),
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

    Examples
    --------
    >>> with model:
    ...     baseline = pm.sample(step=cc.IndexGibbsStep(["m", "beta"]))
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
