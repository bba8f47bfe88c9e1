"""Results built from Markov chains whose answers and speeds are known."""

import numpy as np
import xarray as xr


def result(m, ours=True, statistics=None, label="m", **others):
    """Pack draws with axes chain, draw and maybe element, as one of our steps would."""

    def dataset(arrays):
        variables = {
            name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))], x)
            for name, x in arrays.items()
        }
        return xr.Dataset(variables, {"chain": range(len(m)), "draw": range(m.shape[1])})

    groups = {"posterior": dataset({"m": m, **others})}
    if ours:
        changed = (m != np.roll(m, 1, 1)).reshape(*m.shape[:2], -1).mean(-1)
        changed[:, 0] = 0
        own = {"switched": changed, "moved": np.ones(m.shape[:2])} | (statistics or {})
        groups["sample_stats"] = dataset({f"cc_{label}_{name}": x for name, x in own.items()})
    return xr.DataTree.from_dict(groups)


def held(fresh, time, rng):
    """Hold independent draws for random stretches, to give each element an autocorrelation time."""
    renewed = rng.random(fresh.shape) < 2 / (np.asarray(time) + 1)
    draw = np.arange(fresh.shape[1]).reshape(-1, *[1] * (fresh.ndim - 2))
    return np.take_along_axis(fresh, np.maximum.accumulate(renewed * draw, 1), 1)


def indicators(probability, rng, time=1, chains=2, draws=1000):
    fresh = rng.random((chains, draws, *np.shape(probability))) < probability
    return held(fresh, time, rng).astype(int)
