"""Turn a ``bambi.Prior`` into the distributions that Bambi would have made of it."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_cc._model.bambi.models import is_bambi_prior
from pymc_cc._model.bambi.terms import Term

_NOT_OF_THE_DISTRIBUTION = ("dims", "initval", "shape", "transform")


def _distribution(prior: Any, name: str, arguments: dict[str, Any]) -> Variable:
    family: Any = prior.dist or getattr(pm, prior.name, None)
    if not hasattr(family, "dist"):
        raise TypeError(
            f"The prior {prior} of '{name}' is not one PyMC distribution. Build the model with it, "
            "and compare that."
        )
    return family.dist(**{k: x for k, x in arguments.items() if k not in _NOT_OF_THE_DISTRIBUTION})


def distributions_of(prior: Any, name: str, model: Any, term: Term | None) -> dict[str, Variable]:
    """Return new priors for the free variables that stand for one of Bambi's, by their names."""
    found: dict[str, Variable] = {}
    arguments = dict(prior.args)
    for key, argument in prior.args.items():
        if is_bambi_prior(argument):
            parent = (term.others if term else {}).get(key, f"{name}_{key}")
            if parent not in model.named_vars:
                raise ValueError(
                    f"The new prior of '{name}' has a hyperprior on {key}, which the model lacks. "
                    "Build the model with it, and compare that."
                )
            found |= distributions_of(argument, parent, model, None)
            arguments[key] = model[parent]
        elif term and term.kind == "common" and model[name].ndim == 2 and np.ndim(argument) == 1:
            arguments[key] = np.asarray(argument)[:, None]  # the same for each kind of response
    if model[name] in model.free_RVs:
        return found | {name: _distribution(prior, name, arguments)}
    is_standardised = f"{name}_offset" in model.named_vars
    if not (is_standardised and prior.name == "Normal" and is_bambi_prior(prior.args.get("sigma"))):
        raise ValueError(
            f"'{name}' is computed from other variables, so it cannot have the prior {prior}. A "
            "group-specific term takes a Normal with a hyperprior on sigma, or any prior if the "
            "model has noncentered=False."
        )
    return found
