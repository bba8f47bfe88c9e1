"""From a model and the user's options to a target, a move and a refresh."""

from dataclasses import dataclass

import numpy as np

from pymc_cc._display import FitProgress
from pymc_cc._model import (
    Index,
    ModelGraph,
    Target,
    check_data_defined,
    check_drawable,
    check_priors_proper,
)
from pymc_cc._moves import KINDS, Kind, Move, Refresh, Request, Source, Unsuitable, UserRefresh
from pymc_cc._numerics import Array, Shared
from pymc_cc._sampler.options import Options
from pymc_cc._sampler.recorded_elements import RecordedElements
from pymc_cc._sampler.recorded_prior import RecordedPrior


@dataclass(frozen=True, eq=False)
class Plan(Shared):
    """Everything that is settled before sampling. Each chain starts from a copy of its parts."""

    strategy: str
    settings: Array
    """Some index values, or all of them, to try as a chain's start."""
    target: Target
    move: Move
    refresh: Refresh | None
    prior: RecordedPrior
    elements: RecordedElements

    @property
    def graph(self) -> ModelGraph:
        return self.target.graph


def _request(options: Options, index: Index, given: list[str], progress: FitProgress) -> Request:
    strategy = options.strategy
    if strategy in ("neighbourhood", "dependent") or options.neighbourhood is not None:
        strategy = "neighbourhood" if index.size == 1 else "dependent"
    return Request(
        given=given,
        source=options.source,
        user_priors=options.pseudo_priors if options.source is Source.USER else {},
        saved=options.pseudo_priors if options.source is Source.SAVED else None,
        candidates=options.candidates,
        strategy=strategy,
        neighbourhood=options.neighbourhood,
        rng=np.random.default_rng(options.seed),
        progress=progress,
    )


def _refresh(kind: Kind, options: Options, target: Target, move: Move) -> Refresh | None:
    if not (options.refreshes and target.space.dim):
        return None
    choice = options.refresh or kind.default_refresh(move)
    if isinstance(choice, str):
        return kind.build_refresh(choice, target, move)
    return UserRefresh(target, choice)


def _plan_with(kind: Kind, options: Options) -> Plan:
    kind.check()
    check_priors_proper(kind.graph, kind.index, kind.settings)
    target = Target(kind.graph, kind.index, kind.variables())
    check_data_defined(target, kind.settings)
    if options.source is Source.PRIOR or options.refresh == "prior":
        check_drawable(target)
    move = kind.build(target)
    refresh = _refresh(kind, options, target, move)
    prior = RecordedPrior(target, move)
    return Plan(
        kind.strategy, kind.settings, target, move, refresh, prior, RecordedElements(target)
    )


def make_plan(graph: ModelGraph, options: Options) -> Plan:
    """Build the first kind of move that suits the index."""
    parameters = list(dict.fromkeys(graph.resolve(variable, "vars") for variable in options.vars))
    index = Index(graph, [p for p in parameters if p.discrete])
    given = [p.name for p in parameters if not p.discrete]
    if not index.size:
        raise ValueError(
            f"vars holds no discrete variable, only {given}. Pass the index that chooses the "
            "model, such as a pm.Bernoulli or pm.Categorical."
        )
    reason = ""
    with FitProgress(options.progressbar) as progress:
        request = _request(options, index, given, progress)
        for kind_class in KINDS:
            if (kind := kind_class(graph, index, request)).applies():
                try:
                    return _plan_with(kind, options)
                except Unsuitable as refusal:
                    reason = str(refusal)
    raise ValueError(f"No move suits '{index.label}'. {reason}")
