"""The kind that takes any index which no other has."""

from pymc_cc._model import Index, ModelGraph, Target, choose_block, tied_block
from pymc_cc._moves.dependent.move import DependentMove
from pymc_cc._moves.dependent.owners import Owners
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.request import Request, Source

_FEW = 12  # parameters that all elements share; NUTS does better with more
_MAX_POSITIONS = 12  # elements with more values than this, which are taken for change points


class DependentElements(Kind):
    """Elements that may depend on each other in any way."""

    sources = frozenset({Source.FITTED, Source.HELD, Source.PRIOR})

    def __init__(self, graph: ModelGraph, index: Index, request: Request):
        super().__init__(graph, index, request)
        self.strategy = "neighbourhood" if index.size == 1 else "dependent"

    def suits(self) -> bool:
        return self.index.size > 0

    def default_variables(self) -> list[str]:
        """Take what single elements own, and the rest too if that spares compiling NUTS."""
        graph, index, source = self.graph, self.index, self.request.source
        if source is not Source.FITTED and index.size == 1:
            return choose_block(graph, index, self.settings)
        if source is Source.HELD:
            return []
        names = tied_block(graph, index, self.settings)
        target = Target(graph, index, names)
        owned = target.space.names_of(Owners(target).element >= 0)
        n_shared = sum(graph.parameters[name].size for name in names if name not in owned)
        has_funnel = any(graph.parents(name).intersection(names) for name in names)
        # Change points cannot change mode without their parameters.
        has_positions = index.size <= _MAX_POSITIONS < index.counts.max()
        takes_all = n_shared <= _FEW and (has_positions or not has_funnel)
        return names if takes_all and source is Source.FITTED else owned

    def build(self, target: Target) -> Move:
        self.request.progress.activity = f"Looking for the modes of {self.index.label}"
        return DependentMove(target, self.request)

    def default_refresh(self, move: Move) -> str:
        return "random_walk"
