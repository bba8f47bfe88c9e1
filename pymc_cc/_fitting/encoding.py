"""A fit as plain lists and numbers, in every version of the saved format."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pymc_cc._fitting.chart import Chart
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.mode_search import MAX_MODES, TOO_MANY_MODES
from pymc_cc._fitting.nested.annealing import Schedule
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Layout, Summed
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._fitting.symmetry.cells import Cell
from pymc_cc._fitting.symmetry.relabelling import Lift, Relabelling, Symmetry
from pymc_cc._fitting.symmetry.rotation import Rotation
from pymc_cc._numerics import StudentMixture, Warp, WeightQuality

_MIXTURE = ("weight", "location", "factor", "df")
_TREND = ("centre", "spread", "degree", "coefficients")
_WARP = ("centre", "scale", "skew", "tail")
_CELL = ("centres", "deviations", "shares")
_SCHEDULE = ("heats", "steps")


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


def _encode_nested(nested: Nested) -> dict[str, Any]:
    layout = nested.layout
    return {
        "layout": _plain(layout, ("hubs", "order", "n_banded", "bandwidth")),
        "summed": [[x.start, list(x.shape), x.axis] for x in layout.summed],
        "scale": nested.scale.tolist(),
        "mode": _plain(nested.mode, _TREND),
        "skew": _plain(nested.skew, _TREND),
        "n_siblings": nested.n_siblings,
        "annealing": _plain(nested.annealing, _SCHEDULE),
        "precision": None if nested.precision is None else nested.precision.tolist(),
    }


def _decode_nested(saved: dict[str, Any]) -> Nested:
    layout = saved["layout"]
    summed = tuple(Summed(start, tuple(shape), axis) for start, shape, axis in saved["summed"])
    hubs, order = np.array(layout["hubs"], bool), np.array(layout["order"], int)
    return Nested(
        Layout(hubs, order, layout["n_banded"], layout["bandwidth"], summed),
        np.array(saved["scale"], float),
        Trend(**_arrays(saved["mode"])),
        saved["skew"] and Trend(**_arrays(saved["skew"])),
        saved["n_siblings"],
        saved["annealing"] and Schedule(**_arrays(saved["annealing"])),
        None if saved["precision"] is None else np.array(saved["precision"], float),
    )


def _migrate_nested(saved: dict[str, Any]) -> Nested:
    """Read version 1: a diagonal or dense Hessian, one anchor, and a constant shift and stretch."""
    hubs, anchor = np.array(saved["hubs"], bool), np.array(saved["anchor"], float)
    n_hubs, residuals = int(hubs.sum()), _mixture(saved["residuals"])
    layout = Layout(hubs, np.arange(len(anchor)), len(anchor) if saved["diagonal"] else 0)
    log_stretch = np.log(np.diag(residuals.factor[0]))
    skew = np.concatenate([residuals.location[0], log_stretch, np.zeros(len(anchor))])
    scale = np.array(saved["scale"], float)
    return Nested(layout, scale, Trend.constant(anchor, n_hubs), Trend.constant(skew, n_hubs))


def _encode_groups(groups: Groups) -> dict[str, Any]:
    return {
        "owner": groups.owner.tolist(),
        "shapes": _plain(groups.shapes, _TREND),
        "n_points": groups.n_points,
        "always_settles": groups.always_settles,
    }


def _decode_groups(saved: dict[str, Any]) -> Groups:
    shapes = Trend(**_arrays(saved["shapes"]))
    return Groups(np.array(saved["owner"], int), shapes, saved["n_points"], saved["always_settles"])


def _encode_cell(cell: Cell) -> dict[str, Any]:
    return {
        **{name: getattr(cell, name).tolist() for name in _CELL},
        "lift": [list(block) for block in cell.symmetry.lift.blocks],
        "relabellings": [_plain(x, ("source", "sign")) for x in cell.symmetry.relabellings],
    }


def _decode_cell(saved: dict[str, Any]) -> Cell:
    relabellings = (
        Relabelling(np.array(x["source"], int), np.array(x["sign"], int))
        for x in saved["relabellings"]
    )
    symmetry = Symmetry(Lift(tuple(map(tuple, saved["lift"]))), tuple(relabellings))
    return Cell(symmetry, *(np.array(saved[name], float) for name in _CELL))


def encode_fit(fit: Fit) -> dict[str, Any]:
    """Write a fit in the newest version."""
    return {
        "mixture": _plain(fit.mixture, _MIXTURE),
        "warp": _plain(fit.mixture.warp, _WARP),
        # As text, because JSON has no NaN or infinity.
        "quality": {name: repr(float(x)) for name, x in asdict(fit.quality).items()},
        "n_modes": fit.n_modes,
        "doubt": fit.doubt,
        "rotation": next((x.columns.tolist() for x in fit.charts if isinstance(x, Rotation)), None),
        "chart": next((x.rows for x in fit.charts if isinstance(x, Chart)), None),
        "nested": _encode_nested(fit.nested) if isinstance(fit.nested, Nested) else None,
        "groups": _encode_groups(fit.nested) if isinstance(fit.nested, Groups) else None,
        "cell": fit.cell and _encode_cell(fit.cell),
    }


def decode_fit(saved: dict[str, Any], version: int) -> Fit:
    """Read a fit of any version. Groups, rotations and cells came with the third."""
    read_nested = _migrate_nested if version == 1 else _decode_nested
    nested = saved["nested"] and read_nested(saved["nested"])
    warp = Warp(**_arrays(saved["warp"])) if saved.get("warp") else None
    rotations = [Rotation(np.array(saved["rotation"], int))] if saved.get("rotation") else []
    charts = [Chart(tuple(map(tuple, saved["chart"])))] if saved.get("chart") else []
    # Earlier versions left this doubt to be read from the count.
    has_too_many = (
        version < 3 and saved["n_modes"] >= MAX_MODES and not (nested and nested.annealing)
    )
    return Fit(
        replace(_mixture(saved["mixture"]), warp=warp),
        _decode_groups(saved["groups"]) if saved.get("groups") else nested,
        WeightQuality(**{name: float(x) for name, x in saved["quality"].items()}),
        saved["n_modes"],
        TOO_MANY_MODES if has_too_many else saved.get("doubt"),
        (*rotations, *charts),
        _decode_cell(saved["cell"]) if saved.get("cell") else None,
    )
