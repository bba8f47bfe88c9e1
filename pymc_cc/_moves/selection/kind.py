"""When an index is taken for the indicators of a regression."""

from functools import cached_property

from pymc_cc._display import logger
from pymc_cc._model import NotRegression, Regression, Target, check_trace_fits, connected
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Source

_MAX_INDICATORS = 50_000  # a draw then takes 1 MB of the trace
_MAX_SCALARS = 24  # that move beside a regression; each may cost two evaluations a draw
_MANY = 1000  # indicators; visiting more than these in turn is slow enough to be told why


class Selection(Kind):
    """Spike-and-slab indicators of the terms in a linear predictor."""

    strategy = "selection"

    def suits(self) -> bool:
        is_fitted = self.request.source is Source.FITTED
        return is_fitted and self.index.size > 1 and (self.index.counts == 2).all()

    @cached_property
    def _regression(self) -> Regression:
        graph, index, given = self.graph, self.index, self.request.given
        try:
            regression = Regression(graph, index, given or connected(graph, index))
            others = [name for name in given if name not in regression.space.names]
            if sum(graph.parameters[name].size for name in others) > _MAX_SCALARS:
                raise NotRegression(f"vars holds {others}, which are not coefficients")
        except NotRegression as reason:
            message = f"'{index.label}' does not select the terms of a regression: {reason}."
            (logger.info if index.size > _MANY else logger.debug)(message)
            raise Unsuitable(message) from None
        return regression

    def default_variables(self) -> list[str]:
        graph, coefficients = self.graph, self._regression.space.names
        others = [name for name in connected(graph, self.index) if name not in coefficients]
        scalars = [name for name in others if graph.parameters[name].size == 1][:_MAX_SCALARS]
        # NUTS gets the other vectors, and does best if it has their parents too.
        parents = set().union(*(graph.parents(name) for name in others if name not in scalars))
        return [*coefficients, *(name for name in scalars if name not in parents)]

    def build(self, target: Target) -> Move:
        request, index, regression = self.request, self.index, self._regression
        if index.size > _MAX_INDICATORS:
            raise ValueError(
                f"'{index.label}' has {index.size} indicators, and the limit is {_MAX_INDICATORS}. "
                "Screen the predictors first."
            )
        check_trace_fits(self.graph, index, statistics_bytes=4 * index.size)
        # Imported here because it loads Numba.
        from pymc_cc._moves.selection.move import SelectionMove

        request.progress.activity = f"Looking for the likely subsets of {index.label}"
        return SelectionMove(target, regression, request.candidates, request.rng, request.progress)

    def default_refresh(self, move: Move) -> str:
        return "random_walk"

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        from pymc_cc._moves.selection.move import SurrogateRefresh

        if name == "pseudo_prior":
            return SurrogateRefresh()
        return super().build_refresh(name, target, move)
