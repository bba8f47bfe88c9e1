"""PyMC's contract for a step, in both its versions, met by handing the work to a chain."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_cc._display import logger
from pymc_cc._graph import restart_work_counts
from pymc_cc._model import OwnStep
from pymc_cc._moves import FEW_VALUES, Move
from pymc_cc._numerics import Point
from pymc_cc._results import prefix
from pymc_cc._sampler.chain import Chain
from pymc_cc._sampler.checked_plan import checked_plan
from pymc_cc._sampler.options import Options

_STAT_TYPES = {"origin": np.int64, "candidates": np.int64}


@dataclass_state
class _SamplingState(StepMethodState):
    tune: bool
    _chain: Chain


class StepAdapter(OwnStep):
    """A PyMC step that follows a `Plan`, and makes a new one when the model or its data change."""

    _state_class = _SamplingState
    stats_dtypes_shapes: dict[str, tuple]

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if not kwargs.get("blocked", True):
            raise ValueError(f"{cls.__name__} moves its variables together. Drop blocked=False.")
        return super().__new__(cls, *args, **kwargs)

    def _set_up(self, vars: Any, model: Any, rng: Any, **options: Any) -> None:
        self.rng, self.tune = get_random_generator(rng), True
        seed = 0 if rng is None else int(self.rng.integers(2**63))
        variables = list(vars) if isinstance(vars, list | tuple) else [vars]
        self._options = Options(variables, seed=seed, **options)
        self._make_plan(modelcontext(model))
        target = self._plan.target
        logger.info(
            "%s: '%s' jumps with %s; strategy '%s': %s.",
            type(self).__name__,
            target.index.label,
            target.space.names or "no other variable",
            self._plan.strategy,
            self._plan.move.description,
        )

    def _make_plan(self, model: Any) -> None:
        plan = self._plan = checked_plan(model, self._options)
        moved = plan.target.index.parameters + plan.target.space.parameters
        self._vars = [plan.graph.source_value(parameter) for parameter in moved]
        self.var_names = tuple(variable.name for variable in self._vars)
        self._data_storage = plan.graph.data_storage
        self._chain = Chain(plan)
        self.__dict__.pop("_move_by_value", None)
        self._declare_statistics()

    @cached_property
    def _move_by_value(self) -> Move | None:
        """The move that weighs every value, if local jumps were merely preferred to it."""
        plan, options = self._plan, self._options
        is_small = plan.target.index.n_settings <= FEW_VALUES
        if plan.strategy != "local_jumps" or options.strategy or not is_small:
            return None
        return checked_plan(plan.graph.source, replace(options, strategy="all")).move

    def _declare_statistics(self) -> None:
        """PyMC's default trace reads the first declaration, and its Zarr trace the second."""
        stem, lengths = prefix(self._plan.target.index.label), self._plan.move.statistic_lengths
        arrays: dict[str, tuple] = {name: (np.float32, n) for name, n in lengths.items()}
        arrays |= self._plan.elements.arrays
        types: dict[str, Any] = {}
        shapes: dict[str, tuple] = {}
        for name in self._chain.names:
            short = name.removeprefix(stem)
            if name == "warning":
                types[name], shapes[name] = SamplerWarning, (SamplerWarning, None)
            elif short in arrays:
                dtype, length = arrays[short]
                types[name], shapes[name] = np.dtype((dtype, (length,))), (dtype, [length])
            else:
                types[name] = _STAT_TYPES.get(short, float)
                shapes[name] = (types[name], [])
        self.stats_dtypes, self.stats_dtypes_shapes = [types], shapes

    def _follow_data(self) -> None:
        """Read the model again, and refit, if ``pm.set_data`` has changed it."""
        for storage, seen in self._data_storage:
            if storage[0] is not seen:
                self._make_plan(self._plan.graph.source)
                return

    def _follow_model(self) -> None:
        """The same, also if the model has grown. That check is too slow for every draw."""
        if self._plan.graph.has_grown:
            self._make_plan(self._plan.graph.source)
        self._follow_data()

    @property
    def vars(self) -> list:
        """The value variables that the step moves."""
        # pm.sample reads this first, in the parent process: the moment to notice a change.
        self._follow_model()
        return self._vars

    def set_rng(self, rng: Any) -> None:
        """Begin a chain (PyMC 5)."""
        self._begin_chain(rng, None)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain (PyMC 6)."""
        self._begin_chain(rng, draws)

    def _begin_chain(self, rng: Any, n_draws: int | None) -> None:
        self._follow_model()
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._chain = Chain(self._plan, n_draws)
        for part in (self._chain.move, self._chain.refresh):
            if part is not None:
                part.follow(self.nuts_options)
        restart_work_counts()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one transition."""
        if self._data_storage:
            self._follow_data()
        point, statistics = self._chain.transition(point, self.rng, self.tune)
        return point, [statistics]

    def _progress_columns(self, n_chains: int) -> tuple[list, dict[str, list]]:
        column = TextColumn(
            "{task.fields[cc_switch_rate]:.2f}", table_column=Column("Switch rate", ratio=1)
        )
        return [column], {"cc_switch_rate": [0.0] * n_chains}

    def _progress_reader(self) -> Callable[[dict], dict]:
        name = prefix(self._plan.target.index.label) + "switch_rate"
        return lambda statistics: {"cc_switch_rate": statistics[name]}
