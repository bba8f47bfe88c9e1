"""What the values of one parameter of a Bambi model's family stand for."""

import zlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._model.bambi.models import main_predictor, response_of
from pymc_cc._model.units import Units, units_under
from pymc_cc._numerics import Array


def checksum(values: Array) -> int:
    """Return a number that is the same for the same values in any order."""
    return zlib.crc32(np.sort(np.asarray(values, np.float32) + 0.0, None).tobytes())


class Predictor(NamedTuple):
    """A linear predictor, or a parameter of the family that has no formula.

    Coefficients can be averaged only if they belong to equal ones.
    """

    parameter: str
    """As the family names it."""
    prefix: str
    """Empty for the main formula."""
    family: str
    response: Hashable
    """The categories in their order, or else a checksum of the values."""
    link: str
    """Empty if the parameter has no formula."""
    offset: int | None
    units: Units
    shape_of: str
    """For a shape such as alpha, which is another thing in each distribution: that distribution."""

    def has_the_zero_of(self, other: "Predictor") -> bool:
        """Tell whether a coefficient of zero here says what its absence from the other says."""
        if (self.prefix, self.response, self.offset) != (
            other.prefix,
            other.response,
            other.offset,
        ):
            return False
        # A parameter without a formula is an intercept and nothing else, under any link.
        return not other.link or (self.link, self.units) == (other.link, other.units)


def _units(likelihood: str, parameter: str, link: str, values: Array) -> Units:
    if not link and parameter != "sigma":
        return frozenset([parameter])
    is_lognormal = likelihood.endswith("LogNormal") and parameter in ("mu", "sigma")
    return units_under(link or "identity", values, is_lognormal)


def read_predictor(model: Any, part: Any) -> Predictor:
    """Read one of the model's parameters."""
    family, response = model.family, response_of(model)
    data = np.asarray(response.data, float)
    values = data.reshape(len(data), -1)[:, 0]
    levels = response.levels if response.categorical or response.coords else None
    described = tuple(map(str, [] if levels is None else levels)), str(response.success)
    is_main = part is main_predictor(model)
    link = family.link[part.name].name if hasattr(part, "terms") else ""
    offsets = [x.data for x in getattr(part, "offset_terms", {}).values()]
    # Extra zeros leave a distribution's shape what it was.
    distribution = family.likelihood.name.removeprefix("Hurdle").removeprefix("ZeroInflated")
    shape_of = "" if is_main or part.name in ("sigma", "psi") else distribution
    units = _units(family.likelihood.name, part.name, link, values)
    return Predictor(
        part.name,
        "" if is_main else f"{part.name}_",
        f"{family.name} ({family.likelihood.name})",
        (described, checksum(values)),
        link,
        checksum(np.sum(offsets, 0)) if offsets else None,
        frozenset(f"{x} of {shape_of}" for x in units) if shape_of else units,
        shape_of,
    )
