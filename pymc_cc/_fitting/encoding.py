"""A fit as plain lists and numbers, in every version of the saved format."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pymc_cc._fitting.chart import Chart
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.mode_search import MAX_MODES, TOO_MANY_MODES
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Partition, Summed
from pymc_cc._fitting.symmetry.domains import Domain
from pymc_cc._fitting.symmetry.relabelling import Lift, Relabelling, Symmetry
from pymc_cc._fitting.symmetry.rotation import Rotation
from pymc_cc._fitting.trend import Trend
from pymc_cc._numerics import Array, Margins, StudentMixture, Warp, WeightQuality

_MIXTURE = ("weight", "location", "factor", "df")
_TREND = ("centre", "spread", "degree", "coefficients")
_WARP = ("centre", "scale", "skew", "tail")
_DOMAIN = ("centres", "deviations", "shares")
_MARGINS = ("medians", "slopes")


def _plain(record: Any, names: tuple[str, ...]) -> dict[str, Any] | None:
    if record is None:
        return None
    return {name: np.asarray(getattr(record, name)).tolist() for name in names}


def _arrays(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(x, float) if isinstance(x, list) else x for name, x in saved.items()}


def _mixture(saved: dict[str, list]) -> StudentMixture:
    arrays = _arrays(saved)
    n_components, dim = arrays["location"].shape
    return StudentMixture(**arrays | {"factor": arrays["factor"].reshape(n_components, dim, dim)})


def _trend(saved: dict[str, Any] | None) -> Trend | None:
    return None if saved is None else Trend(**_arrays(saved))


def _partition(is_hyper: list[bool], summed: list[list]) -> Partition:
    sums = tuple(Summed(start, tuple(shape), axis) for start, shape, axis in summed)
    return Partition(np.array(is_hyper, bool), sums)


def _encode_nested(nested: Nested) -> dict[str, Any]:
    is_nonlinear = nested.partition.is_nonlinear
    return {
        "is_hyper": nested.is_hyper.tolist(),
        "summed": [[x.start, list(x.shape), x.axis] for x in nested.partition.summed],
        "is_nonlinear": None if is_nonlinear is None else is_nonlinear.tolist(),
        "typical": nested.typical.tolist(),
        "skew": _plain(nested.skew, _TREND),
        "n_inner": nested.n_inner,
    }


def _decode_nested(saved: dict[str, Any], version: int, centre: Array) -> Nested:
    """Earlier versions kept the effects' mode, which gives a typical point at the ``centre``."""
    if version >= 4:
        partition = _partition(saved["is_hyper"], saved["summed"])
        if saved["is_nonlinear"] is not None:
            partition = replace(partition, is_nonlinear=np.array(saved["is_nonlinear"], bool))
        return Nested(
            partition, np.array(saved["typical"]), _trend(saved["skew"]), saved["n_inner"]
        )
    if version == 1:
        partition, mode = _partition(saved["hubs"], []), np.array(saved["anchor"], float)
        return Nested(partition, partition.join(centre[None], mode[None, None])[0, 0])
    partition = _partition(saved["layout"]["hubs"], saved["summed"])
    position = np.argsort(saved["layout"]["order"])
    mode = Trend(**_arrays(saved["mode"]))(centre[None])[:, None, position]
    if skew := _trend(saved["skew"]):
        columns = np.concatenate([position + part * len(position) for part in range(3)])
        with_tails = np.pad(skew.coefficients[:, columns], [(0, 0), (0, len(position))])
        skew = replace(skew, coefficients=with_tails)
    return Nested(partition, partition.join(centre[None], mode)[0, 0], skew, saved["n_siblings"])


def _encode_groups(groups: Groups) -> dict[str, Any]:
    return {
        "owner": groups.owner.tolist(),
        "shapes": _plain(groups.shapes, _TREND),
        "n_points": groups.n_points,
        "always_settles": groups.always_settles,
        "likelihood_shapes": _plain(groups.likelihood_shapes, _TREND),
    }


def _decode_groups(saved: dict[str, Any]) -> Groups:
    return Groups(
        np.array(saved["owner"], int),
        Trend(**_arrays(saved["shapes"])),
        saved["n_points"],
        saved["always_settles"],
        _trend(saved.get("likelihood_shapes")),
    )


def _encode_domain(domain: Domain) -> dict[str, Any]:
    return {
        **{name: getattr(domain, name).tolist() for name in _DOMAIN},
        "lift": [list(block) for block in domain.symmetry.lift.blocks],
        "relabellings": [_plain(x, ("source", "sign")) for x in domain.symmetry.relabellings],
    }


def _decode_domain(saved: dict[str, Any]) -> Domain:
    relabellings = (
        Relabelling(np.array(x["source"], int), np.array(x["sign"], int))
        for x in saved["relabellings"]
    )
    symmetry = Symmetry(Lift(tuple(map(tuple, saved["lift"]))), tuple(relabellings))
    return Domain(symmetry, *(np.array(saved[name], float) for name in _DOMAIN))


def encode_fit(fit: Fit) -> dict[str, Any]:
    """Write a fit in the newest version."""
    return {
        "mixture": _plain(fit.mixture, _MIXTURE),
        "warp": _plain(fit.mixture.warp, _WARP),
        "margins": _plain(fit.mixture.margins, _MARGINS),
        # As text, because JSON has no NaN or infinity.
        "quality": {name: repr(float(x)) for name, x in asdict(fit.quality).items()},
        "n_modes": fit.n_modes,
        "doubt": fit.doubt,
        "rotation": next((x.columns.tolist() for x in fit.charts if isinstance(x, Rotation)), None),
        "chart": next((x.rows for x in fit.charts if isinstance(x, Chart)), None),
        "nested": _encode_nested(fit.nested) if isinstance(fit.nested, Nested) else None,
        "groups": _encode_groups(fit.nested) if isinstance(fit.nested, Groups) else None,
        "cell": fit.domain and _encode_domain(fit.domain),
        "is_migrated": fit.is_migrated,
    }


def decode_fit(saved: dict[str, Any], version: int) -> Fit:
    """Read a fit of any version. Groups, rotations and domains came with the third."""
    warp = Warp(**_arrays(saved["warp"])) if saved.get("warp") else None
    margins = None
    if saved.get("margins") and saved["margins"]["medians"]:
        margins = Margins(**_arrays(saved["margins"]))
    mixture = replace(_mixture(saved["mixture"]), warp=warp, margins=margins)
    nested = saved["nested"] and _decode_nested(saved["nested"], version, mixture.centre)
    rotations = [Rotation(np.array(saved["rotation"], int))] if saved.get("rotation") else []
    charts = [Chart(tuple(map(tuple, saved["chart"])))] if saved.get("chart") else []
    # Earlier versions left this doubt to be read from the count.
    was_annealed = bool(nested and saved["nested"].get("annealing"))
    has_too_many = version < 3 and saved["n_modes"] >= MAX_MODES and not was_annealed
    has_changed = version < 4 and bool(nested or charts or saved.get("groups"))
    return Fit(
        mixture,
        _decode_groups(saved["groups"]) if saved.get("groups") else nested,
        WeightQuality(**{name: float(x) for name, x in saved["quality"].items()}),
        saved["n_modes"],
        TOO_MANY_MODES if has_too_many else saved.get("doubt"),
        (*rotations, *charts),
        _decode_domain(saved["cell"]) if saved.get("cell") else None,
        saved.get("is_migrated", has_changed),
    )
