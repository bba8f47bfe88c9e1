"""Go from nothing to a model probability, as a user's script would. `speed.py` times this.

python benchmarks/new_process.py pines|pima ours|default [pines.csv]
"""

import sys
from pathlib import Path

import problems
import pymc as pm

name, sampler, *paths = sys.argv[1:]
problem = problems.pima() if name == "pima" else problems.Pines(*map(Path, paths)).joint()
options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
with problem.model:
    if sampler == "ours":
        import pymc_cc as cc

        print(cc.model_probabilities(pm.sample(step=cc.FrozenCCStep(["m"]), **options), "m"))
    else:
        print(pm.sample(**options)["posterior"]["m"].values.mean())
