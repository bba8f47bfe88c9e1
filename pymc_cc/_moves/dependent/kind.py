"""When the elements of an index are moved as depending on each other."""

from pymc_cc._model import Index, ModelGraph, Target, choose_block
from pymc_cc._moves.dependent.sweep import SweepMove
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.request import Request, Source

_MAX_ELEMENTS = 1000  # set-up and a sweep both grow as their square


class DependentElements(Kind):
    """Any vector index: spike-and-slab indicators in blocks, other elements one at a time."""

    strategy = "dependent"

    def suits(self) -> bool:
        return self.index.size > 1

    def check(self) -> None:
        if self.index.size > _MAX_ELEMENTS:
            raise ValueError(
                f"'{self.index.label}' has {self.index.size} elements that depend on each other, "
                f"and the limit is {_MAX_ELEMENTS}. If they are independent given some shared "
                "variables, leave those variables out of vars."
            )
        super().check()

    def default_variables(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings, dependent=self.index.size > 1)

    def _sweep(self, target: Target) -> Move:
        request = self.request
        from_prior = request.source is not Source.HELD
        return SweepMove(target, from_prior, request.candidates or 1, request.neighbourhood)

    def build(self, target: Target) -> Move:
        # Imported here because it loads Numba, which no other kind needs.
        from pymc_cc._moves.dependent.move import DependentMove

        request = self.request
        if not target.space.dim:
            return self._sweep(target)
        self.check_size(target)
        return DependentMove(
            target, request.candidates, request.neighbourhood, request.rng, request.progress
        )

    def default_refresh(self, move: Move) -> str:
        return "random_walk"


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
