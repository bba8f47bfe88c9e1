"""Fitted pseudo-priors, to inspect, save and use again."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_cc._fitting import Fit, Nested
from pymc_cc._model import Conditional
from pymc_cc._numerics import Array, StudentMixture, WeightQuality

_FORMAT, _VERSION = "pymc-cc pseudo-priors", 1
_QUANTILES = np.linspace(0.005, 0.995, 199)
_NESTED_ARRAYS = ("hubs", "anchor", "scale")


@dataclass(frozen=True)
class _Entry:
    value: Any
    free: Array
    fit: Fit
    quantiles: dict[str, Array]
    """Marginal quantiles on the variables' own scales, by element name."""


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name the elements of a variable, in the order of its flattened array."""
    return [
        f"{name}[{', '.join(map(str, place))}]" if shape else name for place in np.ndindex(shape)
    ]


def _natural_quantiles(target: Conditional, fit: Fit) -> dict[str, Array]:
    space, quantiles = target.space, {}
    z = target.embed(fit.draw(np.random.default_rng(0), 4000 if fit.nested is None else 1000)[0])
    for name, draws in space.to_natural(target.m, z, space.names_of(target.free)).items():
        used, flat = target.free[space.slices[name]], draws.reshape(len(z), -1)
        for i, element in enumerate(element_names(name, draws.shape[1:])):
            if len(used) != flat.shape[1] or used[i]:
                quantiles[element] = np.nanquantile(flat[:, i], _QUANTILES)
    return quantiles


def _lists(arrays: dict[str, Array]) -> dict[str, list]:
    return {name: array.tolist() for name, array in arrays.items()}


def _mixture(saved: dict[str, list]) -> StudentMixture:
    arrays = {name: np.array(values, float) for name, values in saved.items()}
    shape = arrays["location"].shape
    return StudentMixture(**arrays | {"factor": arrays["factor"].reshape(*shape, shape[1])})


def _encode(entry: _Entry) -> dict[str, Any]:
    fit, nested = entry.fit, entry.fit.nested
    return {
        "value": entry.value,
        "free": entry.free.tolist(),
        "quantiles": _lists(entry.quantiles),
        "mixture": _lists(fit.mixture.arrays()),
        # As text, because JSON has no NaN or infinity.
        "quality": {name: repr(float(x)) for name, x in asdict(fit.quality).items()},
        "n_modes": fit.n_modes,
        "nested": nested
        and _lists({name: getattr(nested, name) for name in _NESTED_ARRAYS})
        | {
            "diagonal": nested.diagonal,
            "exact_gradient": nested.exact_gradient,
            "residuals": _lists(nested.residuals.arrays()),
        },
    }


def _decode(saved: dict[str, Any]) -> _Entry:
    nested = saved["nested"]
    if nested is not None:
        arrays = {name: np.array(nested[name]) for name in _NESTED_ARRAYS}
        nested = Nested(**nested | arrays | {"residuals": _mixture(nested["residuals"])})
    quality = WeightQuality(**{name: float(x) for name, x in saved["quality"].items()})
    value = tuple(saved["value"]) if isinstance(saved["value"], list) else saved["value"]
    fit = Fit(_mixture(saved["mixture"]), nested, quality, saved["n_modes"])
    quantiles = {name: np.array(values) for name, values in saved["quantiles"].items()}
    return _Entry(value, np.array(saved["free"], bool), fit, quantiles)


def _layout(target: Conditional) -> dict[str, dict[str, Any]]:
    return {
        p.name: {"shape": list(p.shape), "transform": p.transform_name}
        for p in target.space.parameters
    }


class PseudoPriors:
    """The pseudo-priors that a step has fitted, one for each index value.

    Get them from ``step.pseudo_priors`` or from `load`, and pass them to a new step as
    ``pseudo_priors=`` to skip the fit.

    Attributes
    ----------
    index : str
        The name of the index.
    variables : list of str
        The continuous variables that jump with it.
    """

    def __init__(self, index: str, layout: dict[str, dict[str, Any]], entries: Sequence[_Entry]):
        self.index, self.variables = index, list(layout)
        self._layout, self._entries = layout, {entry.value: entry for entry in entries}

    @classmethod
    def _of(cls, targets: Sequence[Conditional], fits: Sequence[Fit]) -> "PseudoPriors":
        index = targets[0].space.index
        entries = [
            _Entry(
                index.key(target.m[0]),
                target.free,
                fit.bound_to(None),
                _natural_quantiles(target, fit),
            )
            for target, fit in zip(targets, fits)
        ]
        return cls(index.label, _layout(targets[0]), entries)

    def _fit_for(self, target: Conditional) -> Fit:
        index = target.space.index
        entry = self._entries.get(index.key(target.m[0]))
        if _layout(target) != self._layout or self.variables != target.space.names:
            problem = f"are for the variables {self._layout}, but the step moves {_layout(target)}"
        elif entry is None:
            problem = f"are missing {index.describe(target.m[0])}"
        elif not np.array_equal(entry.free, target.free):
            differing = target.space.names_of(entry.free != target.free)
            problem = (
                f"disagree with the model on whether {index.describe(target.m[0])} uses {differing}"
            )
        else:
            return entry.fit.bound_to(target)
        raise ValueError(
            f"The saved pseudo_priors {problem}. Fit them again with pseudo_priors=None."
        )

    def _quantiles(self, value: Any) -> tuple[Array, dict[str, Array]]:
        return _QUANTILES, self._entries[value].quantiles

    def quality(self) -> pd.DataFrame:
        """Describe each index value's pseudo-prior as a whole.

        Returns
        -------
        pandas.DataFrame
            By index value: the ``family``, its ``dimension``, the number of ``modes`` found, the
            ``effective_share`` of its draws (1 is a perfect fit) and the weights' ``pareto_k``.
        """
        rows = [
            (
                e.fit.family,
                int(e.free.sum()),
                e.fit.n_modes,
                e.fit.quality.share,
                e.fit.quality.pareto_k,
            )
            for e in self._entries.values()
        ]
        index = pd.Index(list(self._entries), name=self.index, tupleize_cols=False)
        return pd.DataFrame(
            rows, index, ["family", "dimension", "modes", "effective_share", "pareto_k"]
        )

    def summary(self) -> pd.DataFrame:
        """Describe each parameter's pseudo-prior on the parameter's own scale.

        Returns
        -------
        pandas.DataFrame
            By index value and parameter in use: the ``location`` (median), the ``scale`` (half the
            width of the central 68%), and the value's ``family`` and ``effective_share``.
        """
        rows = []
        for entry in self._entries.values():
            for name, quantiles in entry.quantiles.items():
                low, median, high = np.interp([0.1587, 0.5, 0.8413], _QUANTILES, quantiles)
                rows.append(
                    (
                        entry.value,
                        name,
                        median,
                        (high - low) / 2,
                        entry.fit.family,
                        entry.fit.quality.share,
                    )
                )
        columns = [self.index, "parameter", "location", "scale", "family", "effective_share"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def __repr__(self) -> str:
        table = self.quality().to_string(float_format="{:.2f}".format)
        return f"Pseudo-priors of {self.variables}\n{table}"

    def save(self, path: str | PathLike) -> None:
        """Write a JSON file that `load` reads, in this and in every later release.

        Parameters
        ----------
        path : str or path
        """
        entries = [_encode(entry) for entry in self._entries.values()]
        saved = {
            "format": _FORMAT,
            "version": _VERSION,
            "index": self.index,
            "variables": self._layout,
        }
        Path(path).write_text(json.dumps(saved | {"entries": entries}), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike) -> "PseudoPriors":
        """Read a file that `save` wrote. It holds only numbers and names, so no code is run.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        PseudoPriors
        """
        try:
            saved = json.loads(Path(path).read_text(encoding="utf-8-sig"))
            if saved["format"] != _FORMAT:
                raise KeyError("format")
            if saved["version"] <= _VERSION:
                return cls(
                    saved["index"], saved["variables"], [_decode(e) for e in saved["entries"]]
                )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by PseudoPriors.save."
            ) from error
        raise ValueError(
            f"{path} has format version {saved['version']}. Upgrade pymc-cc to read it."
        )
