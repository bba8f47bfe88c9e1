"""Fitted pseudo-priors apart from their model, and the file that holds them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._fitting.encoding import decode_fit, encode_fit
from pymc_cc._fitting.fit import Fit
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, element_names

_FORMAT, _VERSION = "pymc-cc pseudo-priors", 4
QUANTILE_LEVELS = np.linspace(0.005, 0.995, 199)
_N_DRAWS, _FEWEST_DRAWS, _WORK = 4000, 200, 3e8  # for the quantiles


@dataclass(frozen=True)
class SavedFit:
    """The pseudo-prior of one index value."""

    value: Any
    free: Array
    fit: Fit
    quantiles: dict[str, Array]
    """Marginal quantiles on the variables' own scales, by element name."""


def _natural_quantiles(posterior: Conditional, fit: Fit) -> dict[str, Array]:
    space, quantiles = posterior.space, {}
    n_draws = int(np.clip(_WORK / fit.cost(posterior), _FEWEST_DRAWS, _N_DRAWS))
    rng = np.random.default_rng(0)
    x, _ = fit.draw(rng, n_draws)
    z, names = posterior.embed(x), space.names_of(posterior.free)
    for name, draws in posterior.target.to_natural(posterior.m, z, names).items():
        used, flat = posterior.free[space.slices[name]], draws.reshape(len(z), -1)
        columns = np.nanquantile(flat, QUANTILE_LEVELS, 0).T
        for i, element in enumerate(element_names(name, draws.shape[1:])):
            if len(used) != flat.shape[1] or used[i]:
                quantiles[element] = columns[i]
    return quantiles


def _encode(entry: SavedFit) -> dict[str, Any]:
    return {
        "value": entry.value,
        "free": entry.free.tolist(),
        "quantiles": {name: values.tolist() for name, values in entry.quantiles.items()},
    } | encode_fit(entry.fit)


def _decode(saved: dict[str, Any], version: int) -> SavedFit:
    value = tuple(saved["value"]) if isinstance(saved["value"], list) else saved["value"]
    quantiles = {name: np.array(values) for name, values in saved["quantiles"].items()}
    return SavedFit(value, np.array(saved["free"], bool), decode_fit(saved, version), quantiles)


def _layout(posterior: Conditional) -> dict[str, dict[str, Any]]:
    return {
        p.name: {"shape": list(p.shape), "transform": p.transform_name}
        for p in posterior.space.parameters
    }


class SavedFits(NamedTuple):
    """The pseudo-priors of all the values of an index."""

    label: str
    layout: dict[str, dict[str, Any]]
    """The shape and transform of each variable that jumps."""
    entries: list[SavedFit]

    @classmethod
    def of(cls, posteriors: Sequence[Conditional], fits: Sequence[Fit]) -> "SavedFits":
        """Detach fits from their model."""
        index = posteriors[0].target.index
        entries = [
            SavedFit(
                index.key(posterior.m[0]),
                posterior.free,
                fit.bound_to(None),
                _natural_quantiles(posterior, fit),
            )
            for posterior, fit in zip(posteriors, fits)
        ]
        return cls(index.label, _layout(posteriors[0]), entries)

    def covered(self, key: Any, used: Array) -> Array:
        """Mark the coordinates to fit: those in use, and any more that the saved fit covers."""
        free = next((entry.free for entry in self.entries if entry.value == key), used)
        return free | used if free.shape == used.shape else used

    def fit_for(self, posterior: Conditional) -> Fit:
        """Return the fit for one index value, after checking that it suits the model."""
        index, m, layout = posterior.target.index, posterior.m[0], _layout(posterior)
        entry = next((entry for entry in self.entries if entry.value == index.key(m)), None)
        if list(layout.items()) != list(self.layout.items()):
            problem = f"are for the variables {self.layout}, but the step moves {layout}"
        elif entry is None:
            problem = f"are missing {index.describe(m)}"
        elif not np.array_equal(entry.free, posterior.free):
            differing = posterior.space.names_of(entry.free != posterior.free)
            problem = f"disagree with the model on whether {index.describe(m)} uses {differing}"
        else:
            return entry.fit.bound_to(posterior)
        raise ValueError(
            f"The saved pseudo_priors {problem}. Fit them again with pseudo_priors=None."
        )

    def write(self, path: str | PathLike) -> None:
        """Write the JSON file."""
        saved = {
            "format": _FORMAT,
            "version": _VERSION,
            "index": self.label,
            "variables": self.layout,
            "entries": [_encode(entry) for entry in self.entries],
        }
        Path(path).write_text(json.dumps(saved), encoding="utf-8")

    @classmethod
    def read(cls, path: str | PathLike) -> "SavedFits":
        """Read a file of this version or an earlier one."""
        try:
            saved = json.loads(Path(path).read_text(encoding="utf-8-sig"))
            if saved["format"] != _FORMAT:
                raise KeyError("format")
            if saved["version"] <= _VERSION:
                entries = [_decode(entry, saved["version"]) for entry in saved["entries"]]
                return cls(saved["index"], saved["variables"], entries)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by PseudoPriors.save."
            ) from error
        raise ValueError(
            f"{path} has format version {saved['version']}. Upgrade pymc-cc to read it."
        )
