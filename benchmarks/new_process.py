"""One measurement that needs a process of its own. `speed.py` runs this."""

import resource
import sys
from pathlib import Path

import problems
import pymc as pm


def answer(name: str, sampler: str, pines_path: str) -> None:
    """Go from nothing to a model probability, as a user's script would."""
    problem = (
        problems.pima()
        if name == "pima"
        else problems.Pines(Path(pines_path) if pines_path else None).joint()
    )
    with problem.model:
        if sampler == "ours":
            import pymc_cc as cc

            idata = pm.sample(
                chains=2, cores=1, step=cc.FrozenCCStep(["m"]), random_seed=1, progressbar=False
            )
            print(cc.model_probabilities(idata, "m").loc[1, "probability"])
        else:
            idata = pm.sample(chains=2, cores=1, random_seed=1, progressbar=False)
            print(float(idata["posterior"]["m"].mean()))


def memory(n_rows: str, n_draws: str) -> None:
    """Print the megabytes by which building and running the step raises the peak."""
    import pymc_cc as cc

    model = problems.rival_regressions(int(n_rows), n_parameters=1)
    point, before = model.initial_point(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    step = cc.FrozenCCStep(["m"], model=model, progressbar=False)
    step.stop_tuning()
    for _ in range(int(n_draws)):
        point = step.step(point)[0]
    print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


if __name__ == "__main__":
    {"answer": answer, "memory": memory}[sys.argv[1]](*sys.argv[2:])
