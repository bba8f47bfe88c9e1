"""When the elements of an index are moved as depending on each other."""

from functools import cached_property

from pymc_cc._model import (
    Index,
    ModelGraph,
    NotRegression,
    Regression,
    Target,
    check_trace_fits,
    choose_block,
    connected,
)
from pymc_cc._moves.dependent.sweep import SweepMove
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Request, Source

_MAX_ELEMENTS = 1000  # set-up and a sweep both grow as their square
_MAX_INDICATORS = 50_000  # of a regression; a draw then takes 1 MB of the trace
_MAX_SCALARS = 24  # that move beside a regression; each may cost two evaluations a draw


class DependentElements(Kind):
    """Any vector index: a regression's indicators all together, other elements in smaller parts."""

    strategy = "dependent"
    _why_not_regression = ""

    def suits(self) -> bool:
        return self.index.size > 1

    def _read_regression(self) -> Regression:
        graph, request = self.graph, self.request
        if request.source is not Source.FITTED:
            raise NotRegression("the step fits no pseudo-priors")
        if request.neighbourhood is not None:
            raise NotRegression("a neighbourhood is given")
        if self.index.size > _MAX_INDICATORS:
            raise NotRegression("it has more than that")
        regression = Regression(graph, self.index, request.given or connected(graph, self.index))
        others = [name for name in request.given if name not in regression.space.names]
        if sum(graph.parameters[name].size for name in others) > _MAX_SCALARS:
            raise NotRegression(f"vars holds {others}, which are not coefficients")
        return regression

    @cached_property
    def _regression(self) -> Regression | None:
        try:
            return self._read_regression()
        except NotRegression as reason:
            self._why_not_regression = str(reason)
            return None

    def _check_length(self) -> None:
        if self.index.size > _MAX_ELEMENTS:
            raise ValueError(
                f"'{self.index.label}' has {self.index.size} elements that depend on each other, "
                f"and the limit is {_MAX_ELEMENTS}. It is {_MAX_INDICATORS} for indicators in a "
                f"regression such as x @ (m * beta), but {self._why_not_regression}. If the "
                "elements are independent given some shared variables, leave those out of vars."
            )

    def check(self) -> None:
        super().check()
        if self._regression is None:
            self._check_length()

    def default_variables(self) -> list[str]:
        graph = self.graph
        if self._regression is None:
            return choose_block(graph, self.index, self.settings, dependent=self.index.size > 1)
        coefficients = self._regression.space.names
        others = [name for name in connected(graph, self.index) if name not in coefficients]
        scalars = [name for name in others if graph.parameters[name].size == 1][:_MAX_SCALARS]
        # NUTS gets the other vectors, and does best if it has their parents too.
        parents = set().union(*(graph.parents(name) for name in others if name not in scalars))
        return [*coefficients, *(name for name in scalars if name not in parents)]

    def _sweep(self, target: Target) -> Move:
        request = self.request
        from_prior = request.source is not Source.HELD
        return SweepMove(target, from_prior, request.candidates or 1, request.neighbourhood)

    def build(self, target: Target) -> Move:
        # Imported here because they load Numba, which no other kind needs.
        from pymc_cc._moves.dependent.move import DependentMove
        from pymc_cc._moves.selection.move import SelectionMove

        request = self.request
        if self._regression is not None:
            check_trace_fits(self.graph, self.index, statistics_bytes=4 * self.index.size)
            try:
                return SelectionMove(
                    target, self._regression, request.candidates, request.rng, request.progress
                )
            except Unsuitable as reason:
                self._regression, self._why_not_regression = None, str(reason)
                self._check_length()
        if not target.space.dim:
            return self._sweep(target)
        self.check_size(target)
        return DependentMove(
            target, request.candidates, request.neighbourhood, request.rng, request.progress
        )

    def default_refresh(self, move: Move) -> str:
        return "random_walk"

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        if name == "pseudo_prior" and self._regression is not None:
            from pymc_cc._moves.selection.move import SurrogateRefresh

            return SurrogateRefresh()
        return super().build_refresh(name, target, move)


class ElementByElement(DependentElements):
    """A large scalar or a vector when nothing is fitted: ``z`` is held, or drawn from its prior."""

    sources = frozenset({Source.HELD, Source.PRIOR})

    def __init__(self, graph: ModelGraph, index: Index, request: Request):
        super().__init__(graph, index, request)
        self.strategy = "neighbourhood" if index.size == 1 else "dependent"

    def suits(self) -> bool:
        return True

    def applies(self) -> bool:
        return self.request.source in self.sources and super().applies()

    def default_variables(self) -> list[str]:
        if self.request.source is Source.HELD and self.index.size > 1:
            return []
        return super().default_variables()

    def build(self, target: Target) -> Move:
        return self._sweep(target)
