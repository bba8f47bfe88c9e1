"""What a kind of index must say about itself."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cc._fitting import Specification, read_specification
from pymc_cc._model import Index, ModelGraph, Target
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.nuts import NutsRefresh
from pymc_cc._moves.proposers import PriorProposer
from pymc_cc._moves.refresh import IndependenceRefresh, RandomWalkRefresh, Refresh
from pymc_cc._moves.request import Request, Source
from pymc_cc._numerics import Array

_MAX_JUMPING = 1000  # parameters; a dense fit costs their cube


class Unsuitable(Exception):
    """Raised by `Kind.build` to hand the index on to the next kind that applies."""


class Kind(ABC):
    """One way to move an index: when it applies, what it takes and accepts, how it is built."""

    strategy: str
    """The name by which users know it."""
    sources = frozenset({Source.FITTED})
    """The kinds of pseudo-prior that it accepts."""

    def __init__(self, graph: ModelGraph, index: Index, request: Request):
        self.graph, self.index, self.request = graph, index, request

    @abstractmethod
    def suits(self) -> bool:
        """Tell whether to try this kind when the user has not chosen a strategy."""

    @abstractmethod
    def default_variables(self) -> list[str]:
        """Name the continuous variables that jump when the user has named none."""

    @abstractmethod
    def build(self, target: Target) -> Move:
        """Fit what is needed, and return the move."""

    def applies(self) -> bool:
        """Tell whether to try this kind."""
        if self.request.strategy is None:
            return self.suits()
        return self.request.strategy == self.strategy

    def check(self) -> None:
        """Refuse what this kind cannot do, before any costly work."""
        if self.request.source not in self.sources:
            raise ValueError(
                f"pseudo_priors by index value are not supported for '{self.index.label}' with the "
                f"strategy {self.strategy!r}. Use pseudo_priors=None or 'prior'."
            )

    @cached_property
    def settings(self) -> Array:
        """The index values under which the model is examined at set-up."""
        return self.index.extreme_settings()

    def user_keys(self) -> list[Any]:
        """List the values for which the user's own pseudo-priors are needed."""
        return list(range(self.index.lower.min(), self.index.upper.max() + 1))

    @cached_property
    def specification(self) -> Specification:
        """The user's own pseudo-priors, if there are any."""
        if self.request.source is not Source.USER:
            return {}
        given = self.request.user_priors
        return read_specification(given, self.graph, self.index, self.user_keys())

    def variables(self) -> list[str]:
        """Name the continuous variables that jump with the index."""
        request, graph = self.request, self.graph
        named = {name for entry in self.specification.values() for name in entry if name}
        strangers = [
            name
            for name in named
            if graph.parameters[name].discrete or (request.given and name not in request.given)
        ]
        if strangers:
            raise ValueError(
                f"pseudo_priors names {strangers}, which is not among the continuous variables in "
                "vars. Add it to vars, or remove its pseudo-prior."
            )
        if request.given or named:
            return request.given or list(named)
        if request.saved is not None:
            return [graph.resolve(name, "pseudo_priors").name for name in request.saved.layout]
        if request.source is Source.PRIOR:
            return [name for name in self.default_variables() if name in graph.drawable]
        return self.default_variables()

    def check_size(self, target: Target) -> None:
        """Refuse to fit more parameters than a dense pseudo-prior can hold."""
        jumping = max(map(target.used, self.settings), key=np.sum)
        if jumping.sum() > _MAX_JUMPING:
            raise ValueError(
                f"{target.space.names_of(jumping)} would jump with '{self.index.label}': "
                f"{jumping.sum()} parameters, and the limit is {_MAX_JUMPING}. Name fewer "
                "variables in vars, or integrate the large ones out."
            )

    def default_refresh(self, move: Move) -> str:
        """Name the refresh that `CarlinChibStep` and `IndexGibbsStep` use unless told otherwise."""
        if self.request.source in (Source.HELD, Source.PRIOR):
            return "random_walk"
        return "pseudo_prior"

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        """Return the refresh of this name."""
        if name in ("random_walk", "nuts"):
            # Settled now, so that a value first met after tuning does not adapt anything.
            move.geometry(self.typical_setting())
            return NutsRefresh(target) if name == "nuts" else RandomWalkRefresh(target)
        if name == "prior" and self.request.source is not Source.PRIOR:
            return IndependenceRefresh(PriorProposer(target, target.drawable))
        if self.request.source is Source.HELD:
            raise ValueError(
                "IndexGibbsStep fits pseudo-priors only for a small index. Choose another refresh."
            )
        return IndependenceRefresh()

    def typical_setting(self) -> Array:
        """Return an index value that the move knows."""
        return self.index.initial
