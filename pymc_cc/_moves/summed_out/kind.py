"""When an index is summed out."""

from functools import cached_property

import numpy as np

from pymc_cc._display import logger
from pymc_cc._fitting import marginal_for
from pymc_cc._model import (
    Forest,
    Marginal,
    Target,
    choose_local_block,
    connected,
    find_forest,
    group_labels,
)
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Source
from pymc_cc._moves.summed_out.fit import fit_marginal
from pymc_cc._moves.summed_out.move import MarginalRefresh, SummedOutMove

_MAX_SHARED = 50  # coordinates; more are left to PyMC's compiled NUTS, given the index
_LONG_CHAIN = 200  # elements; a sweep that visits them one by one costs their square
_N_CHECKED = 4  # points; a wrong table is wrong nearly everywhere
_NO_FUNNEL = 0.5  # effective share of a fit that shows the data to have filled in any funnel


def _has_hyperparameters(target: Target) -> bool:
    names = target.space.names
    return any(target.graph.parents(name).intersection(names) for name in names)


class SummedOut(Kind):
    """Elements that are independent, or form chains or trees, given the shared variables."""

    strategy = "summed_out"

    @cached_property
    def _forest(self) -> Forest | None:
        return find_forest(self.graph, self.index)

    def suits(self) -> bool:
        # Any two elements form a chain, but their sum would be a mixture of whole models.
        if self.index.size <= 2 or self.request.source is not Source.FITTED:
            return False
        if (forest := self._forest) is None:
            return False
        # Elements with continuous variables of their own do better to jump with them.
        if forest.pair_terms:
            return self.index.size > _LONG_CHAIN or not self._has_variables_by_element()
        shares = self.request.given or self.default_variables()
        return bool(shares) and choose_local_block(self.graph, self.index) == []

    def _has_variables_by_element(self) -> bool:
        parameters = (self.graph.parameters[name] for name in connected(self.graph, self.index))
        return any(group_labels(self.index, p) is not None for p in parameters)

    def check(self) -> None:
        if self._forest is None:
            raise ValueError(
                f"The elements of '{self.index.label}' cannot be shown to be independent, or to "
                "form chains or trees. Leave strategy at None."
            )
        super().check()

    def default_variables(self) -> list[str]:
        """Take all that is tied to the index, or nothing: a fit cannot follow other steps far."""
        graph, names = self.graph, connected(self.graph, self.index)
        small = sum(graph.parameters[name].size for name in names) <= _MAX_SHARED
        owned = {*names, *self.index.names}
        alone = all(read <= owned or read.isdisjoint(owned) for read in graph.reads.values())
        return names if small and alone else []

    def _adds_up(self, marginal: Marginal) -> bool:
        """Check the tables against the target: joint = marginal × conditional, at random points."""
        target, rng = marginal.target, self.request.rng
        z = target.space.initial + 0.3 * rng.standard_normal((_N_CHECKED, marginal.dim))
        for row in z[:, None]:
            summed = marginal.summed(row)
            if summed.log_density[0] > -np.inf:
                given = summed.given(0)
                drawn = given.draw(rng)
                found = summed.log_density[0] + given.log_chance(drawn)
                joint = target.log_density((marginal.start + drawn)[None], row)[0]
                if not np.isclose(found, joint, rtol=1e-7, atol=1e-5):
                    return False
        return True

    def build(self, target: Target) -> Move:
        request = self.request
        assert self._forest is not None
        self.check_size(target)
        request.progress.activity = f"Fitting {target.space.names} with the index summed out"
        if (marginal := marginal_for(target, self._forest, request.rng)) is None:
            raise Unsuitable("Its elements have too many likely values to sum over.")
        if not self._adds_up(marginal):
            logger.info("The sum over '%s' disagrees with the model.", self.index.label)
            raise Unsuitable("The sum over it disagrees with the model's own density.")
        fit = fit_marginal(marginal, request.rng, not target.context, request.progress)
        is_asked = request.strategy or request.given
        if not is_asked and fit.quality.share < _NO_FUNNEL and _has_hyperparameters(target):
            raise Unsuitable("NUTS does better in a funnel, and reports when it fails.")
        return SummedOutMove(marginal, fit, request.candidates)

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        if name == "pseudo_prior":
            return MarginalRefresh()
        return super().build_refresh(name, target, move)


class ChainsBesideNuts(SummedOut):
    """Whole chains drawn given the shared variables, which are left to NUTS."""

    def applies(self) -> bool:
        return self.request.strategy is None and not self.request.given and self.suits()

    def default_variables(self) -> list[str]:
        return []
