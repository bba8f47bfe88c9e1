"""A first nested approximation: its layout, and the modes of its hubs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.curvature import Curvature, measure
from pymc_cc._fitting.nested.effects import Effects, Layout
from pymc_cc._fitting.nested.gaussians import laplace
from pymc_cc._fitting.nested.hubs import choose_hubs, possible_hubs
from pymc_cc._fitting.nested.marginal import Summit, marginal, summit_from
from pymc_cc._fitting.nested.refine import MANY_HUBS, hubs_through
from pymc_cc._fitting.nested.sparsity import find_layout, pattern_holds
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, StudentMixture

MAX_PARAMETERS = 20_000  # finding the Hessian's pattern grows as their square
_MAX_ENTRIES = 3e7  # in a Hessian: a dense one of 5,400 effects
_ALWAYS_AFFORDABLE = 400  # effects, with a dense Hessian
_SEARCH_WORK = 5e8  # operations on one element, for climbs from further starts
_EVALUATIONS_PER_HUB = 150  # of the effects' curvature, in a typical climb
_NEGLIGIBLE = 10.0  # log mass below the best mode's
_STALLED = 1000.0  # a climb that ends this far below the first is lost, and shows no mode
_DF = 8.0  # the hubs' posterior is skew, and not yet measured


class TooCostly(ValueError):
    """A candidate for this posterior would take more work or memory than is allowed."""


class Start(NamedTuple):
    """An approximation that has not yet been refined on its own draws."""

    hubs: StudentMixture
    nested: Nested
    n_modes: int
    leaves_modes_out: bool
    """Whether the effects have a second mode, or the hubs more than a few climbs can find."""


def _check_cost(posterior: Conditional, layout: Layout, max_cost: float) -> None:
    cost = Curvature(Effects(posterior, layout), np.ones(layout.size)).cost
    if layout.n_entries > _MAX_ENTRIES or (layout.hubs.any() and cost > max_cost):
        dense = np.flatnonzero(~layout.hubs)[layout.order[layout.n_banded :]]
        raise TooCostly(
            f"{layout.n_dense} of the {posterior.dim} parameters, in "
            f"{posterior.names_at(dense)}, are each tied to most others: one draw would "
            f"take {cost:.0e} operations and {layout.n_entries:.0e} numbers, and the limits are "
            f"{max_cost:.0e} and {_MAX_ENTRIES:.0e}."
        )


@np.errstate(all="ignore")
def _curvature_near(posterior: Conditional, layout: Layout, x: Array) -> Curvature:
    """Measure the effects' scales, so that differences are taken over sensible steps."""
    effects, (hubs, point) = Effects(posterior, layout), layout.split(x[None])
    slope = effects.gradient(hubs, point[:, None])[:, 0]
    diagonal = measure(effects, np.ones(layout.size), hubs, point, slope).diagonal()[0]
    scale = np.nan_to_num(np.abs(diagonal) ** -0.5, nan=1.0, posinf=1.0)
    return Curvature(effects, np.clip(scale, 1e-12, 1e12))


def _prior_draws(posterior: Conditional, x: Array, n: int, rng: Generator) -> Array:
    """Draw from the priors, but no further from ``x`` on a log scale than a climb can return."""
    z = np.tile(posterior.embed(x[None]), (n, 1))
    posterior.target.draw_prior(posterior.m, z, posterior.free & posterior.target.drawable, rng)
    reach = np.where(posterior.space.transformed[posterior.free], 3.0, np.inf)
    return np.clip(z[:, posterior.free], x - reach, x + reach)


def _mirrors(posterior: Conditional, x: Array) -> Array:
    """Change the sign of each unbounded variable, and of each pair, where the density allows it."""
    space = posterior.space
    names = space.names_of(posterior.free & ~space.transformed)[:20]
    masks = [space.mask_of([a, b])[posterior.free] for i, a in enumerate(names) for b in names[i:]]
    images = np.where(np.reshape(masks, (-1, len(x))), -x, x)
    heights = posterior.log_density(np.vstack([x, images]))
    return images[heights[1:] > heights[0] - 1][:8]


class _Search:
    """Climbs under one layout."""

    def __init__(self, posterior: Conditional, layout: Layout, x: Array):
        self.posterior, self.layout = posterior, layout
        self.curvature = _curvature_near(posterior, layout, x)
        self.is_rugged = False

    def climb(self, x: Array) -> Summit | None:
        (hubs,), (effects,) = self.layout.split(x[None])
        return summit_from(self.curvature, hubs, effects)

    def point(self, summit: Summit) -> Array:
        return self.layout.join(summit.hubs[None], summit.effects[None, None])[0, 0]

    def _add_summits(self, found: list[Summit], starts: Array) -> None:
        for start in starts:
            if all(known.distance(start[self.layout.hubs]) > 2 for known in found):
                summit = self.climb(start)
                if summit and all(known.distance(summit.hubs) > 2 for known in found):
                    found.append(summit)

    def summits(self, first: Summit, more_starts: Array, rng: Generator) -> list[Summit]:
        """Look for other modes of the hubs, as far as the work allowed goes."""
        x, found = self.point(first), [first]
        per_climb = _EVALUATIONS_PER_HUB * len(first.hubs) * self.curvature.cost
        n_random = int(min(_SEARCH_WORK / max(per_climb, 1), 3)) if len(first.hubs) else 0
        random = np.where(self.layout.hubs, _prior_draws(self.posterior, x, 3, rng), x)[:n_random]
        self._add_summits(found, np.vstack([more_starts, _mirrors(self.posterior, x)]))
        n_expected = len(found)
        self._add_summits(found, random)
        n_new = sum(new.log_mass > first.log_mass - _STALLED for new in found[n_expected:])
        self.is_rugged = n_new == 3
        found.sort(key=lambda summit: -summit.log_mass)
        return [summit for summit in found if summit.log_mass > found[0].log_mass - _NEGLIGIBLE]

    @np.errstate(all="ignore")
    def effects_have_modes(self, summit: Summit, more_starts: Array, rng: Generator) -> bool:
        """Tell whether Newton's method ends at another high point from other starts."""
        x, hubs = self.point(summit), summit.hubs[None]
        drawn = _prior_draws(self.posterior, x, 2, rng)
        starts = np.vstack([more_starts, _mirrors(self.posterior, x), drawn])
        own = laplace(self.curvature, hubs, summit.effects[None], 8)
        for start in self.layout.split(starts)[1]:
            (height,), mode = marginal(self.curvature, hubs, start)
            distance = np.linalg.norm(own.whiten(mode[:, None]))
            if height > summit.height - _NEGLIGIBLE / 2 and distance > 4:
                return True
        return False


def start_nested(
    posterior: Conditional,
    starts: Array,
    rng: Generator,
    max_cost: float,
    hubs: Array | None = None,
    get_draws: Callable[[], Array] | None = None,
) -> Start | None:
    """Find the layout and climb from the first of ``starts``. The others may show more modes.

    The ``hubs`` are chosen, unless they are given. Many are placed by draws, if any can be had.
    """
    if posterior.dim > MAX_PARAMETERS:
        raise TooCostly(f"It has {posterior.dim} parameters, and the limit is {MAX_PARAMETERS}.")

    def narrowed(widest: Layout, x: Array) -> tuple[Layout, Array]:
        return choose_hubs(posterior, widest, x) if hubs is None else (widest, x)

    widest = find_layout(
        posterior, possible_hubs(posterior) if hubs is None else hubs, starts[0], rng
    )
    _check_cost(posterior, widest, max_cost)
    layout, x = narrowed(widest, starts[0])
    if get_draws is not None and layout.hubs.sum() > MANY_HUBS:
        return start_from_draws(posterior, get_draws(), rng, max_cost)
    search = _Search(posterior, layout, x)
    if (first := search.climb(x)) is None:
        return None
    # What held at the start may not hold at the top.
    x, holds = search.point(first), pattern_holds(search.curvature, first.hubs, first.effects)
    if not holds:
        is_small = widest.size <= _ALWAYS_AFFORDABLE
        widest = (
            Layout.dense(widest.hubs) if is_small else find_layout(posterior, widest.hubs, x, rng)
        )
        _check_cost(posterior, widest, max_cost)
    other, x = narrowed(widest, x)
    if not (holds and np.array_equal(other.hubs, layout.hubs)):
        search = _Search(posterior, other, x)
        if (first := search.climb(x)) is None:
            return None
    summits = search.summits(first, starts[1:], rng)
    best = summits[0]
    mixture = StudentMixture(
        softmax([summit.log_mass for summit in summits]) * 0.9 + 0.1 / len(summits),
        np.array([summit.hubs for summit in summits]),
        np.array([np.linalg.cholesky(summit.root @ summit.root.T) for summit in summits]),
        np.full(len(summits), _DF),
    )
    rivals = search.is_rugged or search.effects_have_modes(best, starts[1:], rng)
    curvature, mode = search.curvature, Trend.constant(best.effects, len(best.hubs))
    nested = Nested(search.layout, curvature.scale, mode, curvature=curvature)
    return Start(mixture, nested, len(summits), rivals)


def start_from_draws(
    posterior: Conditional, draws: Array, rng: Generator, max_cost: float, hubs: Array | None = None
) -> Start:
    """Place the hubs where posterior draws have them: in a funnel of hubs there is no top."""
    x = np.median(draws, 0)
    layout = find_layout(posterior, possible_hubs(posterior) if hubs is None else hubs, x, rng)
    _check_cost(posterior, layout, max_cost)
    if hubs is None:
        layout, x = choose_hubs(posterior, layout, x)
    curvature, weights = _curvature_near(posterior, layout, x), np.full(len(draws), 1 / len(draws))
    drawn_hubs, effects = layout.split(draws)
    nested = Nested(layout, curvature.scale, Trend.fit(drawn_hubs, effects, weights, 1))
    return Start(hubs_through(drawn_hubs), replace(nested, curvature=curvature), 1, False)
