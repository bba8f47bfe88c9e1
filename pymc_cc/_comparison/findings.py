"""What `compare` keeps, so that posteriors and other priors need no new fit."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import xarray as xr

from pymc_cc._comparison.jobs import Sampling
from pymc_cc._comparison.workers import Workers
from pymc_cc._display import logger
from pymc_cc._evidence import EvidenceEstimator, Goal
from pymc_cc._model import Term, is_on_bambis_scale, on_bambis_scale, posterior_as_sampled
from pymc_cc._numerics import Array
from pymc_cc._results import groups_of, result_like


class Entry(NamedTuple):
    """One model of a comparison. It holds nothing of Bambi's, which cannot be pickled."""

    model: Any
    terms: list[Term]
    is_bambi: bool = False
    estimator: EvidenceEstimator | None = None
    """None if the model was not measured."""
    method: str = "importance weights"
    notes: tuple[str, ...] = ()

    def _own(self, posterior: xr.Dataset) -> xr.Dataset:
        """Drop the coefficients that a larger model had at zero to stand for this one."""
        posterior = posterior.drop_vars(list(self.estimator.fixed) if self.estimator else [])
        in_use = {dim for x in posterior.values() for dim in x.dims}
        return posterior.drop_dims([dim for dim in posterior.dims if dim not in in_use])

    def as_shown(self, result: Any) -> Any:
        """Return a result of sampling as the model's own library would."""
        if result is None or not self.is_bambi:
            return result
        groups = groups_of(result)
        if is_on_bambis_scale(groups["posterior"]):
            return result
        groups["posterior"] = on_bambis_scale(
            self._own(groups["posterior"]), self.terms, self.model
        )
        return result_like(result, groups)

    def as_sampled(self, result: Any) -> xr.Dataset | None:
        """Return a result's posterior as the PyMC model has it."""
        posterior = None if result is None else groups_of(result)["posterior"]
        if posterior is not None and self.is_bambi and is_on_bambis_scale(posterior):
            return posterior_as_sampled(posterior, self.terms, self.model)
        return posterior


@dataclass
class Findings:
    """All the models' entries, and what concerns them together."""

    entries: dict[str, Entry]
    notes: list[str] = field(default_factory=list)
    orders: dict[str, Array | None] = field(default_factory=dict)
    """As in `Agreement`."""
    goal: Goal | None = None
    seed: int = 0
    workers: Workers = field(default_factory=Workers)
    codes: dict[str, Array] = field(default_factory=dict)
    """As from `common_codes`."""

    def sample(self, names: Collection[str], n_draws: int, results: dict[str, Any]) -> None:
        """Add to ``results`` those that it lacks of some models. An interrupt loses few."""
        jobs = {
            name: Sampling(entry.estimator, n_draws, self.seed + position)
            for position, (name, entry) in enumerate(self.entries.items())
            if name in names and name not in results
        }
        if not jobs:
            return
        which = f"model {next(iter(jobs))!r}" + f" and {len(jobs) - 1} more" * (len(jobs) > 1)
        logger.info("Sampling the posterior of %s.", which)
        outcome = self.workers.run(jobs, "Sampling the models' posteriors")
        for name, job in outcome.jobs.items():
            if job.is_done:
                results[name] = self.entries[name].as_shown(job.result)
        outcome.check()
