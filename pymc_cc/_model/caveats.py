"""Where PyMC's density is not the model that the user meant, and no constant can mend that."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._model.distributions.facts import facts_of, family, has_atoms, unwrapped
from pymc_cc._model.distributions.measures import Measure, observed_measures, observed_weights
from pymc_cc._model.distributions.own_likelihoods import lacks_its_constant
from pymc_cc._model.distributions.priors import is_improper, is_imputed, missing_constant
from pymc_cc._model.reading.potentials import variables_read
from pymc_cc._model.reading.variables import links


class Caveat(NamedTuple):
    """Something that a reader of an evidence must know, with its remedy."""

    text: str
    severity: Literal["refusal", "problem", "note"]

    @property
    def is_grave(self) -> bool:
        return self.severity != "note"


def _about_the_constant(model: Any, rv: Variable) -> Iterator[Caveat]:
    missing, is_observed = missing_constant(model, rv), rv in model.observed_RVs
    if missing.log == -math.inf:
        yield Caveat(
            f"The map of the ICAR '{rv.name}' has islands, whose levels are left free, so it is "
            "improper. Give each connected part an ICAR of its own.",
            "refusal",
        )
    elif missing.parents:
        text = (
            f"PyMC's density of '{rv.name}' leaves out a constant that depends on "
            f"{missing.parents}, which tilts the prior of those variables."
        )
        if not is_observed:
            text += " The result is for that tilted prior, which may even be improper."
        if family(unwrapped(rv)) == "ICAR" and not is_observed:
            text += " To have the prior as written, multiply an ICAR with sigma=1 by the scale."
        else:
            text += " Fix those parameters, or write the distribution with pm.MvNormal."
        yield Caveat(text, "refusal" if is_observed else "problem")
    elif math.isnan(missing.log) and is_observed:
        yield Caveat(
            f"PyMC's density of a part of '{rv.name}' leaves out a constant, so it is not the "
            "probability of the data. Write that part with pm.MvNormal, or with its full logp.",
            "refusal",
        )


def _is_read(model: Any, rv: Variable) -> bool:
    others = [x for x in (*model.basic_RVs, *model.potentials) if x is not rv]
    return any(rv in variables_read(model, x) for x in others)


def _about_missing_values(model: Any, rv: Variable) -> Iterator[Caveat]:
    if family(rv) != "PartialObserved":
        return
    is_apart = rv.owner.op.ndim_supp == 0 and not _is_read(model, rv)
    if has_atoms(rv, model.basic_RVs) and not is_apart:
        yield Caveat(
            f"The missing values '{rv.name}' may fall on a point mass, which PyMC never imputes. "
            "Leave those rows out, or impute them from an indicator and a continuous variable.",
            "refusal",
        )
    elif facts_of(unwrapped(rv)).is_constrained:
        yield Caveat(
            f"The missing values '{rv.name}' are tied to the observed ones by a constraint, so "
            "PyMC cannot impute them. Fill them in, or leave their rows out.",
            "refusal",
        )


def _about_a_prior(model: Any, rv: Variable) -> Iterator[Caveat]:
    names = [link.name for link in links(model.rvs_to_transforms[rv])]
    if has_atoms(rv, model.basic_RVs):
        yield Caveat(
            f"The prior of '{rv.name}' has a point mass, which PyMC never samples. Write a spike "
            "as a pm.Bernoulli times the slab, and censoring as pt.clip of a plain variable.",
            "refusal",
        )
    elif "circular" in names and set(names) != {"circular"}:
        yield Caveat(
            f"The transform of '{rv.name}' is the chain {names}, which does not cover one turn "
            "exactly once. Pass default_transform=transforms.circular, and no other transform.",
            "refusal",
        )
    elif facts_of(rv).is_constrained and not names:
        yield Caveat(
            f"The elements of '{rv.name}' are tied by a constraint, but it has no transform to "
            "keep them so. Use the default transform or, for a covariance, pm.LKJCholeskyCov.",
            "refusal",
        )
    yield from _about_the_constant(model, rv)


def _about_a_likelihood(model: Any, rv: Variable) -> Iterator[Caveat]:
    if is_improper(rv, model.basic_RVs):
        yield Caveat(
            f"The likelihood of '{rv.name}' is flat, or starts from a flat distribution, so the "
            "result leaves those data out. It can be compared only with another that does.",
            "note",
        )
    yield from _about_the_constant(model, rv)


def _about_the_data(model: Any) -> Iterator[Caveat]:
    for name, measure in observed_measures(model).items():
        if (measure == Measure.MIXED).any():
            yield Caveat(
                f"Some data of '{name}' lie on a point mass of its mixture, where PyMC adds a "
                "density to a probability. Use a hurdle, which counts only the point mass there.",
                "refusal",
            )
    for name, weights in observed_weights(model).items():
        if np.allclose(weights, 1):
            continue
        if family(model[name]) == "MinibatchRandomVariable":
            yield Caveat(
                f"total_size raises the likelihood of '{name}' to the power {weights.max():.3g}, "
                "so the result is not about the probability of the data. Remove total_size.",
                "problem",
            )
        else:
            yield Caveat(
                f"The likelihood of '{name}' is weighted. The result is about the probability of "
                "the data only if each weight counts identical rows.",
                "note",
            )


def caveats_of(model: Any) -> list[Caveat]:
    """List what is amiss in the meaning of a model's variables."""
    found: list[Caveat] = []
    for rv in model.free_RVs:
        about = _about_missing_values if is_imputed(model, rv) else _about_a_prior
        found += about(model, rv)
    for rv in model.observed_RVs:
        found += _about_a_likelihood(model, rv)
    return [*found, *_about_the_data(model)]


def checked_caveats(model: Any, label: str) -> list[Caveat]:
    """Refuse a model that has no evidence, and return the lesser caveats."""
    caveats = caveats_of(model)
    if refusals := [x.text for x in caveats if x.severity == "refusal"]:
        raise ValueError(f"The evidence of {label} cannot be found. {' '.join(refusals)}")
    for rv in model.observed_RVs:
        if lacks_its_constant(model, rv):
            text = (
                f"The logp of '{rv.name}' does not seem to add up to one over its values. It is "
                "used as written, so it must hold every constant that a rival's likelihood holds."
            )
            caveats.append(Caveat(text, "note"))
    return caveats
