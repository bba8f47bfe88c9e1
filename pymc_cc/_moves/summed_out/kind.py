"""When an index is summed out."""

from contextlib import suppress
from functools import cached_property

from pymc_cc._display import logger
from pymc_cc._fitting import Fit, TooCostly, fit_mixture, fit_pseudo_prior, marginal_for
from pymc_cc._graph import VectorFunction
from pymc_cc._model import (
    FEW_COUNTS,
    Forest,
    Marginal,
    Target,
    choose_local_block,
    connected,
    find_forest,
    find_small_groups,
    group_labels,
)
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Source
from pymc_cc._moves.summed_out.compiled import compiled_density
from pymc_cc._moves.summed_out.move import (
    MarginalRefresh,
    SummedOutMove,
    has_hyperparameters,
    probability_of_nuts,
)
from pymc_cc._numerics import SECOND

_MAX_FITTED = 50  # coordinates; with more, jumps from a mixture seldom beat NUTS
_MAX_MODES = 6  # more are better fitted with their symmetries taken out
_FIT_WORK, _MAX_COST = 8 * SECOND, 1e7  # of a whole fit, and of one of its candidates
_LONG_CHAIN = 200  # elements; a sweep that visits them one by one costs their square


class SummedOut(Kind):
    """Elements that are independent, or form chains or trees, given the shared variables."""

    strategy = "summed_out"

    @cached_property
    def _forest(self) -> Forest | None:
        return find_forest(self.graph, self.index)

    def suits(self) -> bool:
        # Any two elements form a chain, but their sum would be a mixture of whole models.
        has_far_parts = self.index.size > 1 and self.index.may_have_far_parts.any()
        if (self.index.size <= 2 and not has_far_parts) or self.request.source is not Source.FITTED:
            return False
        if (forest := self._forest) is None:
            return False
        if has_far_parts:
            return True  # no local move would cross from one part to another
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
        owned = {*names, *self.index.names}
        alone = all(read <= owned or read.isdisjoint(owned) for read in graph.reads.values())
        return names if alone else []

    def summed(self, target: Target, forest: Forest, most_summed: int = 0) -> Marginal:
        """Sum a target's index out, and check the sum against the model's own density."""
        marginal, suits = marginal_for(target, forest, self.request.rng, most_summed=most_summed)
        if marginal is None or not suits:
            raise Unsuitable("Its elements have too many likely values to sum over.")
        if not marginal.adds_up(self.request.rng):
            logger.info("The sum over '%s' disagrees with the model.", self.index.label)
            raise Unsuitable("The sum over it disagrees with the model's own density.")
        return marginal

    def _fit(self, marginal: Marginal) -> Fit | None:
        """Try a plain mixture, and go further only where the model has a structure to exploit."""
        rng, progress, target = self.request.rng, self.request.progress, marginal.target
        is_small, fit = 0 < marginal.dim <= _MAX_FITTED, None
        has_groups = False
        if not target.context and (marginal.dim > _MAX_FITTED or has_hyperparameters(target)):
            has_groups = find_small_groups(marginal) is not None
        if is_small and not has_groups:
            fit = fit_mixture(marginal, rng, not target.context, progress)
        if has_groups or (fit and fit.n_modes > _MAX_MODES and not target.context):
            with suppress(TooCostly):
                other = fit_pseudo_prior(marginal, rng, True, progress, None, _MAX_COST, _FIT_WORK)
                if not other.flaw and (fit is None or other.quality.share > fit.quality.share):
                    return other
        return fit

    def _compiled(self, marginal: Marginal) -> VectorFunction | None:
        """Compile the gradient. Failing that, a large or nested block is left to PyMC's NUTS."""
        request = self.request
        request.progress.activity = f"Compiling the gradient with '{self.index.label}' summed out"
        request.progress()
        examples = marginal.base + 0.1 * request.rng.standard_normal((2, marginal.dim))
        compiled = compiled_density(marginal, examples)
        is_hard = marginal.dim > _MAX_FITTED or has_hyperparameters(marginal.target)
        if compiled is None and is_hard and not (request.strategy or request.given):
            raise Unsuitable("Its gradient cannot be compiled.")
        return compiled

    def build(self, target: Target) -> Move:
        request = self.request
        assert self._forest is not None
        request.progress.activity = f"Fitting {target.space.names} with the index summed out"
        marginal = self.summed(target, self._forest)
        fit = self._fit(marginal)
        compiled = self._compiled(marginal) if probability_of_nuts(marginal, fit) == 1 else None
        return SummedOutMove(marginal, fit, compiled, request.candidates)

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        if name == "pseudo_prior":
            return MarginalRefresh()
        return super().build_refresh(name, target, move)


class ChainsBesideNuts(SummedOut):
    """Whole chains drawn given the shared variables, which are left to NUTS."""

    def applies(self) -> bool:
        is_free = self.request.strategy is None and not self.request.given
        return is_free and self.suits() and not self._has_large_tied_counts()

    def _has_large_tied_counts(self) -> bool:
        """Given large counts, NUTS could hardly move their rates. They must move together."""
        index, forest = self.index, self._forest
        is_large = (index.initial - index.lower).max() > FEW_COUNTS
        return bool(
            forest and forest.pair_terms and is_large and not index.may_have_far_parts.any()
        )

    def default_variables(self) -> list[str]:
        return []
