"""A fit as plain lists and numbers, in every version of the saved format."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pymc_cc._fitting.chart import Chart
from pymc_cc._fitting.fit import Fit
from pymc_cc._fitting.nested.annealing import Schedule
from pymc_cc._fitting.nested.approximation import Nested
from pymc_cc._fitting.nested.effects import Layout, Summed
from pymc_cc._fitting.nested.trend import Trend
from pymc_cc._numerics import StudentMixture, Warp, WeightQuality

_MIXTURE = ("weight", "location", "factor", "df")
_TREND = ("centre", "spread", "degree", "coefficients")
_WARP = ("centre", "scale", "skew", "tail")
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


def encode_fit(fit: Fit) -> dict[str, Any]:
    """Write a fit in the newest version."""
    return {
        "mixture": _plain(fit.mixture, _MIXTURE),
        "warp": _plain(fit.mixture.warp, _WARP),
        # As text, because JSON has no NaN or infinity.
        "quality": {name: repr(float(x)) for name, x in asdict(fit.quality).items()},
        "n_modes": fit.n_modes,
        "doubt": fit.doubt,
        "chart": fit.chart and fit.chart.rows,
        "nested": fit.nested and _encode_nested(fit.nested),
    }


def decode_fit(saved: dict[str, Any], version: int) -> Fit:
    """Read a fit of any version."""
    read_nested = _migrate_nested if version == 1 else _decode_nested
    warp = Warp(**_arrays(saved["warp"])) if saved.get("warp") else None
    return Fit(
        replace(_mixture(saved["mixture"]), warp=warp),
        saved["nested"] and read_nested(saved["nested"]),
        WeightQuality(**{name: float(x) for name, x in saved["quality"].items()}),
        saved["n_modes"],
        saved.get("doubt"),
        Chart(tuple(map(tuple, saved["chart"]))) if saved.get("chart") else None,
    )
