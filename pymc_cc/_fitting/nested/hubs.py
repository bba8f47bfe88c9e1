"""Choose the hubs by measuring which small variables keep the posterior from being Gaussian."""

from dataclasses import replace

import numpy as np

from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.curvature import Curvature
from pymc_cc._fitting.nested.effects import Effects, Layout
from pymc_cc._fitting.nested.frame import Frame
from pymc_cc._fitting.nested.gaussians import Gaussians, laplace
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, Generator, robust_spread

MAX_HUBS = 30  # a mixture over more than this has uneven weights of its own
_LARGEST_PLAIN, _LARGEST_BOUNDED = 12, 28  # coordinates; the second is a 7 by 7 Cholesky factor
_LARGEST_SINGLE = 3  # a variable with more coordinates may be a block of effects
_FEW_BOUNDED = 12  # so many hubs still have even weights
_N_PAIRS = 16  # of draws; a variance is wanted only to a factor of two
_FEW_COORDINATES, _MAX_SCALES = 6, 100  # the most hubs that a mixture, and a copula, fit well
_HARMLESS = 0.1  # added variance of the log weights


def _bounded(posterior: Conditional) -> Array:
    space = posterior.space
    names = [p.name for p in space.parameters if p.transform_name not in ("", "zerosum")]
    return space.mask_of(names)[posterior.free]


def possible_hubs(posterior: Conditional) -> Array:
    """Mark the small variables, but for the largest unbounded one if all are small."""
    space = posterior.space
    masks = {name: space.mask_of([name])[posterior.free] for name in space.names_of(posterior.free)}
    bounded = {name for name, mask in masks.items() if _bounded(posterior)[mask].any()}
    small = [
        name
        for name, mask in masks.items()
        if mask.sum() <= (_LARGEST_BOUNDED if name in bounded else _LARGEST_PLAIN)
    ]
    if len(small) == len(masks):
        small.remove(max(reversed(small), key=lambda x: (x not in bounded, masks[x].sum())))
    return space.mask_of(small)[posterior.free]


def _with_effects(layout: Layout, more: Array) -> Layout:
    """Turn some hubs into effects with dense rows."""
    hubs = layout.hubs & ~more
    columns = np.concatenate([np.flatnonzero(~layout.hubs)[layout.order], np.flatnonzero(more)])
    return replace(layout, hubs=hubs, order=np.searchsorted(np.flatnonzero(~hubs), columns))


def _laplace_at(
    posterior: Conditional, layout: Layout, x: Array
) -> tuple[Effects, Array, Gaussians]:
    effects, (hubs, start) = Effects(posterior, layout), layout.split(x[None])
    curvature = Curvature(effects, np.ones(layout.size))
    curvature.n_to_learn = 4
    return effects, hubs, laplace(curvature, hubs, start, 40)


@np.errstate(all="ignore")
def _unevenness(posterior: Conditional, layout: Layout, x: Array) -> float:
    """Return the variance of the log weights, less the odd part, which a skew can remove."""
    effects, hubs, found = _laplace_at(posterior, layout, x)
    frame = Frame(effects, hubs, found, None)
    noise = np.random.default_rng(0).standard_normal((1, _N_PAIRS, layout.size))
    return robust_spread((frame.log_ratio(noise) + frame.log_ratio(-noise)) / 2) ** 2


@np.errstate(all="ignore")
def _harm(posterior: Conditional, layout: Layout, x: Array) -> tuple[Array, Array]:
    """Estimate the variance that each hub would add to the log weights if it were an effect.

    Move it by one deviation, with the effects following, and see how their curvature changes and
    how far its own density is from quadratic. Also return ``x`` with the effects at their mode.
    """
    effects, hubs, found = _laplace_at(posterior, layout, x)
    mode, n_hubs = found.mode[:, None], hubs.shape[1]
    nudge = effects.step * (1 + np.abs(hubs[0]))
    pull = effects.gradient(hubs + np.diag(nudge), mode.repeat(n_hubs, 0))
    pull = (pull - effects.gradient(hubs, mode)) / nudge[:, None, None]
    following = found.scale * found.factor.colour(found.whiten_gradient(pull))

    def along(lengths: Array) -> tuple[Array, Array]:
        return hubs + np.diag(lengths), mode + lengths[:, None, None] * following

    def differences(lengths: Array) -> tuple[Array, Array]:
        above, below = (effects.log_density(*along(x))[:, 0] for x in (lengths, -lengths))
        return (above - below) / 2, 2 * effects.log_density(hubs, mode)[0] - above - below

    deviation = np.full(n_hubs, 0.1)
    for _ in range(5):
        deviation /= np.sqrt(np.clip(np.abs(differences(deviation)[1]), 1e-3, 1e3))
    (first, second), (far_first, far_second) = differences(deviation), differences(2 * deviation)
    cubic, quartic = far_first - 2 * first, far_second - 4 * second

    signs = np.random.default_rng(0).choice([-1.0, 1.0], mode.shape)
    probe = 0.1 * (found.colour(signs) - mode)

    def response(hubs: Array, centre: Array) -> Array:
        change = effects.gradient(hubs, centre + probe) - effects.gradient(hubs, centre - probe)
        return found.whiten_gradient(change / 0.2)[:, 0]

    bending = ((response(*along(deviation)) - response(hubs, mode)) ** 2).sum(1)
    harm = np.where(second > 0, bending / 2 + cubic**2 / 6 + quartic**2 / 24, np.inf)
    return np.nan_to_num(harm, nan=np.inf), layout.join(hubs, mode)[0, 0]


def choose_hubs(posterior: Conditional, layout: Layout, x: Array) -> tuple[Layout, Array]:
    """Keep, of the layout's hubs, those that matter near ``x``. Return a better ``x`` as well.

    Small blocks are judged first, since their scales matter only once they are effects.
    """
    space, widest = posterior.space, layout
    bounded = _bounded(posterior)
    in_block = space.mask_of([p.name for p in space.parameters if p.size > _LARGEST_SINGLE])
    in_block = in_block[posterior.free] & ~bounded
    for judged in (in_block, ~in_block):
        # A few bounded variables are cheap as hubs, and may be skew further out than we look.
        many_bounded = np.count_nonzero(layout.hubs & bounded) > _FEW_BOUNDED
        judged = judged & layout.hubs & (~bounded | many_bounded)
        if judged.any():
            harm = np.zeros(len(x))
            harm[layout.hubs], x = _harm(posterior, layout, x)
            beyond_limit = np.argsort(np.argsort(-harm, kind="stable")) >= MAX_HUBS
            layout = _with_effects(layout, judged & ((harm < _HARMLESS) | beyond_limit))
    if layout.size > widest.size and widest.hubs.sum() <= MAX_HUBS:
        # Each factor of a product is Gaussian given the other, but they are not so together.
        before, after = (_unevenness(posterior, option, x) for option in (widest, layout))
        if not after < 2 * before + 3 * _HARMLESS:
            return widest, x
    return layout, x


def with_all_scales(posterior: Conditional) -> Array | None:
    """Mark as hubs also the large bounded variables, such as a horseshoe's local scales."""
    usual = possible_hubs(posterior)
    hubs = usual | _bounded(posterior)
    return hubs if usual.sum() < hubs.sum() <= min(_MAX_SCALES, posterior.dim - 1) else None


@np.errstate(all="ignore")
def with_bent_coordinates(nested: Nested, hubs: Array, rng: Generator) -> Array | None:
    """Mark as hubs also the few effects, if any, that hold all the departure from a quadratic."""
    layout = nested.layout
    ((_, frame),) = nested.frames(hubs[None])
    mode = frame.gaussians.mode[:, None]
    offsets = frame.gaussians.colour(rng.standard_normal((1, 2 * _N_PAIRS, layout.size))) - mode
    far, near, middle = (
        nested.effects.gradient(frame.hubs, mode + x * offsets) for x in (1, 0.01, 0)
    )
    departure = np.median(((far - middle - 100 * (near - middle)) * offsets.std(1))[0] ** 2, 0)
    worst = np.argsort(-departure)[:_FEW_COORDINATES]
    if layout.summed or not departure[worst].sum() > 0.98 * departure.sum():
        return None
    worst = worst[departure[worst] > 1e-6 * departure.max()]
    found = layout.hubs.copy()
    found[np.flatnonzero(~layout.hubs)[layout.order[worst]]] = True
    return None if found.all() else found
