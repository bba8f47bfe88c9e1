"""All the submodels of a Bambi formula."""

from collections.abc import Iterable, Sequence
from typing import Any

from pymc_cc._display import warn
from pymc_cc._model import (
    Term,
    is_bambi,
    is_ordinal,
    predictors_of,
    read_terms,
    terms_called,
    without_terms,
)

MAX_SUBMODELS = 256  # a four-way design has 167

_TOO_MANY = """\
The {} terms that can be left out make more than {} submodels. Name some in keep, or give each
an indicator in one PyMC model, with the columns of the terms in X:

    with pm.Model(coords={{"term": names}}):
        m = pm.Bernoulli("m", 0.5, dims="term")
        beta = pm.Normal("beta", 0, 1, dims="term")
        mean = pm.Normal("level", 0, 10) + X @ (m * beta)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
        idata = pm.sample(step=cc.FrozenCCStep([m]))
        print(cc.inclusion_bayes_factors(idata, "m"))"""


def _optional_terms(terms: Sequence[Term], keep: Iterable[str]) -> list[Term]:
    """List the terms that a submodel may lack, those of lower order first."""
    kept: list[Term] = []
    for name in keep:
        if not (found := terms_called(name, terms)):
            names = [term.name for term in terms]
            raise ValueError(f"{name!r} in keep is not a term. Choose among {names}.")
        kept += found
    optional = [
        term
        for term in terms
        if term.kind in ("common", "smooth")
        and not any(term is other or term.is_marginal_to(other) for other in kept)
    ]
    return sorted(optional, key=lambda term: len(term.factors))


def _subsets(optional: Sequence[Term]) -> list[list[Term]]:
    """List the sets in which every interaction has the terms that it is made of."""
    subsets: list[list[Term]] = [[]]
    for term in optional:
        needed = {other for other in optional if other.is_marginal_to(term)}
        subsets += [[*subset, term] for subset in subsets if needed.issubset(subset)]
        if len(subsets) > MAX_SUBMODELS:
            raise ValueError(_TOO_MANY.format(len(optional), MAX_SUBMODELS))
    return sorted(subsets, key=len)


def _key(subset: Sequence[Term], terms: Sequence[Term]) -> str:
    """Write a set of terms as briefly as a formula can: ``a*b + c``."""
    crossed = [
        term
        for term in subset
        if sum(x.is_marginal_to(term) for x in terms) == 2 ** len(term.factors) - 2
        and term.name.count(":") == len(term.factors) - 1
    ]
    shown = [term for term in subset if not any(map(term.is_marginal_to, crossed))]
    shown.sort(key=lambda term: -len(term.factors) if term in crossed else 0)
    return " + ".join(x.name.replace(":", "*") if x in crossed else x.name for x in shown)


def _warn_of_lost_intercept(optional: Sequence[Term]) -> None:
    if holders := [term.name for term in optional if term.holds_the_intercept]:
        warn(
            f"The formula has no intercept, so {holders} has a mean for each level. A submodel "
            "without it has no overall mean, or gets one from a factor whose prior was chosen for "
            "differences, and that counts against it. Write the formula with an intercept, or "
            f"pass keep={holders}.",
            UserWarning,
        )


def submodels(bambi_model: Any, keep: str | Iterable[str] = ()) -> dict[str, Any]:
    """Make every submodel of a Bambi model in which an interaction comes with its main effects.

    Each is the model that its formula says, on the full model's rows and with its prior for each
    term. So automatic priors are scaled once, and all drop the rows that lack any predictor.

    Parameters
    ----------
    bambi_model : bambi.Model
        The full model. It is not changed. Its intercepts, offsets and group-specific terms stay in
        every submodel. The terms of further formulas, such as that of sigma, are varied too.
    keep : str or list of str, optional
        More terms that stay in every submodel, with those that they are made of.

    Returns
    -------
    dict of str to bambi.Model
        For `compare`, the smallest first. A key lists the terms that not all have, as in
        ``"N*P + K"``; the model with none of them is ``"null"``. It is left out if nothing at all
        remains of a formula.

    Raises
    ------
    ValueError
        If there would be more than 256. The message shows how to use indicators.

    Warns
    -----
    UserWarning
        If a term that can be left out stands in for the intercept, as ``a`` in ``y ~ 0 + a + b``.

    Examples
    --------
    >>> priors = {"common": bmb.Prior("Normal", mu=0, sigma=5)}
    >>> priors["Intercept"] = bmb.Prior("Normal", mu=55, sigma=20)
    >>> full = bmb.Model("pounds ~ N*K", peas, priors=priors)
    >>> comparison = cc.compare(cc.submodels(full))
    >>> cc.inclusion_bayes_factors(comparison, matched=True)
    """
    if not is_bambi(bambi_model):
        raise TypeError(f"Expected a bambi.Model, not {type(bambi_model).__name__}.")
    terms = read_terms(bambi_model)
    optional = _optional_terms(terms, [keep] if isinstance(keep, str) else keep)
    if not optional:
        raise ValueError("The model has no term that can be left out, so it has no submodels.")
    null = "1" if any(term.name == "null" for term in terms) else "null"
    models = {}
    for subset in _subsets(optional):
        model = without_terms(bambi_model, {term.name for term in optional if term not in subset})
        if is_ordinal(bambi_model) or all(part.terms for part in predictors_of(model)):
            models[_key(subset, terms) or null] = model
    _warn_of_lost_intercept(optional)
    return models
