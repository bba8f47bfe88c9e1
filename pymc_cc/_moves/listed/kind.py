"""When the likely settings of an index are listed."""

from pymc_cc._model import Target, choose_block
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.listed.move import ListedMove
from pymc_cc._moves.listed.settings import list_settings
from pymc_cc._moves.request import Source

_MAX_ELEMENTS = 8  # with more, no list holds much of the posterior
_MAX_PARAMETERS = 20  # a Hessian for each setting costs their square
_MAX_MISSED = 0.5  # share of the mass; beyond it the chain would seldom be within the list


class TiedSupports(Kind):
    """A few elements that bound each other or share a total."""

    strategy = "listed"

    def suits(self) -> bool:
        index = self.index
        fitted = self.request.source is Source.FITTED
        return fitted and index.has_tied_supports and 1 < index.size <= _MAX_ELEMENTS

    def default_variables(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings, dependent=False)

    def build(self, target: Target) -> Move:
        request = self.request
        if target.context or target.space.dim > _MAX_PARAMETERS:
            raise Unsuitable("Too many other variables are tied to it.")
        request.progress.activity = f"Listing the likely values of {self.index.label}"
        found = list_settings(target, request.rng, request.progress)
        if found is None or found[1] > _MAX_MISSED:
            raise Unsuitable("Its likely values are too many to list.")
        return ListedMove(target, *found, request.candidates)
