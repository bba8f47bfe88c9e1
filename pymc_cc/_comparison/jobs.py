"""Further work on one model, in a form that can be sent to a worker."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pytensor.graph.basic import Variable

from pymc_cc._display import FitProgress
from pymc_cc._evidence import EvidenceEstimator, Goal, Revised, Reweighter, refitted
from pymc_cc._numerics import Generator
from pymc_cc._sampler import sample_posterior


@dataclass
class Sampling:
    """Draw from the posterior of a model that has been measured."""

    estimator: EvidenceEstimator | None
    n_draws: int
    seed: int
    result: Any = None

    @property
    def is_done(self) -> bool:
        return self.estimator is None

    def advance(self, progress: FitProgress) -> None:
        assert self.estimator is not None
        progress.activity = f"Sampling the posterior of {self.estimator.label}"
        progress()
        self.result = sample_posterior(self.estimator, self.n_draws, self.seed)
        self.estimator = None


@dataclass
class Reweighting:
    """Find a model's evidence under each of some priors. It is None where that needs a new fit."""

    estimator: EvidenceEstimator
    priors: Mapping[Any, Mapping[str, Variable]]
    goal: Goal
    rng: Generator
    revised: dict[Any, Revised | None] = field(default_factory=dict)
    is_done: bool = False

    def advance(self, progress: FitProgress) -> None:
        if not self.estimator.is_fitted:
            self.estimator.fit(self.goal, self.rng, progress)
            self.estimator.measure(self.goal, self.rng, progress)
        reweighter = Reweighter(self.estimator, self.goal, self.rng)
        self.revised = {key: reweighter.reweighted(row) for key, row in self.priors.items()}
        self.is_done = True


@dataclass
class Refit:
    """Measure a copy of a model that has other priors."""

    estimator: EvidenceEstimator | None
    priors: Mapping[str, Variable]
    goal: Goal
    rng: Generator
    revised: Revised | None = None

    @property
    def is_done(self) -> bool:
        return self.revised is not None

    def advance(self, progress: FitProgress) -> None:
        assert self.estimator is not None
        self.revised = refitted(self.estimator, self.priors, self.goal, self.rng, progress)
        self.estimator, self.priors = None, {}  # so that a worker need not send them back
