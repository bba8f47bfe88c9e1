"""What is prior and what is evidence. An index and separate models must give one Bayes factor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import run
from models import SLOPE_EVIDENCE, Y, slope_model
from multilevel import assert_close
from pymc.distributions.transforms import ordered
from scipy import special, stats

import pymc_cc as cc

SEEN = np.array([0.2, 0.9])
IN_ORDER = special.log_ndtr((SEEN[1] - SEEN[0]) / 2) + np.log(2)  # the factor for being in order


def pair(centre=0.0, **options):
    return pm.Normal("mu", centre * np.array([-1.0, 1.0]), shape=2, initval=[-1, 1], **options)


def in_order(m, spell):
    mu = pair()
    pm.Potential("order", spell((mu[1] > mu[0]) | pt.eq(m, 0)))
    pm.Normal("y", mu, observed=SEEN)


def cut_by_a_transform(m):
    pair(2 * m, transform=ordered)
    pm.Normal("y", 0, 1, observed=SEEN)


def cut_under_a_hyperprior(m):
    pair(m * pm.HalfNormal("gap", 2), transform=ordered)
    pm.Normal("y", 0, 1, observed=SEEN)


def cut_by_its_parents(m):
    pm.Triangular("effect", 0, 1, pm.Normal("peak", 0.5 + m, 0.5, initval=0.5))
    pm.Normal("y", 0, 1, observed=SEEN)


CUTS = {
    "switch": (lambda m: in_order(m, lambda ok: pt.switch(ok, 0, -np.inf)), IN_ORDER),
    "log": (lambda m: in_order(m, pt.log), IN_ORDER),
    "large penalty": (lambda m: in_order(m, lambda ok: -1e10 * (1 - ok)), IN_ORDER),
    "transform": (cut_by_a_transform, 0),
    "hyperprior": (cut_under_a_hyperprior, 0),
    "parents": (cut_by_its_parents, 0),
}


def built(build, m):
    with pm.Model() as model:
        build(pm.Bernoulli("m", 0.3) if m is None else m)
    return model


def compared(build, **options):
    models = {m: built(build, m) for m in (0, 1)}
    found = cc.compare(models, random_seed=1, progressbar=False, precision=0.02, **options)
    return found.bayes_factor(1, 0)


@pytest.mark.parametrize("name", CUTS)
def test_both_routes_normalise_the_prior(name):
    build, exact = CUTS[name]
    with built(build, None) as model:
        by_index = cc.bayes_factor(run(cc.FrozenCCStep(["m"]), model), "m", 1, 0)
    for found in (by_index, compared(build)):
        assert_close(found, exact, 0.03)
        assert ("'order' only rules values out" in repr(found)) == (exact != 0)


def test_the_reading_can_be_overridden():
    found = compared(CUTS["switch"][0], potentials={"order": "likelihood"})
    assert_close(found, IN_ORDER - np.log(2))
    with pytest.raises(ValueError, match=r"names 'typo', but the Potentials are \['order'\]"):
        compared(CUTS["switch"][0], potentials={"typo": "prior"})


def test_a_cut_too_deep_to_find_by_drawing():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=7, initval=np.linspace(-1, 1, 7))
        pm.Potential("order", pt.switch(pt.diff(mu) > 0, 0, -np.inf))
        pm.Normal("y", mu.sum(), observed=1.0)
    found = cc.evidence(model, random_seed=1, progressbar=False, precision=0.03)
    assert_close(found, stats.norm.logpdf(1, 0, 8**0.5))


def test_a_potential_that_could_be_either_draws_a_warning():
    exact = SLOPE_EVIDENCE[1] - SLOPE_EVIDENCE[0]
    with slope_model() as model:
        pm.Potential("tilt", -1.0 * model["m"])
        result = run(cc.FrozenCCStep(["m"]), model)
        with pytest.warns(cc.UnreliableEstimateWarning, match="'tilt' .* could be either"):
            assert_close(cc.bayes_factor(result, "m", 1, 0), exact)
        for reading, expected in (("prior", exact), ("likelihood", exact - 1)):
            assert_close(cc.bayes_factor(result, "m", 1, 0, potentials={"tilt": reading}), expected)
        assert_close(cc.bayes_factor(result, "m", 1, 0, prior_odds=np.exp(-1)), exact)
    with pytest.raises(ValueError, match="does not hold them"):
        cc.bayes_factor(result, "m", 1, 0)


def test_a_soft_potential_beside_the_data():
    def build(m):
        mu = pm.Normal("mu")
        pm.Potential("pull", -m * mu**2 / 2)
        pm.Normal("y", mu, observed=1.0)

    with pytest.warns(cc.UnreliableEstimateWarning, match="'pull' .* could be either"):
        compared(build)
    exact = stats.norm.logpdf(1, 0, 1.5**0.5) - stats.norm.logpdf(1, 0, 2**0.5)
    assert_close(compared(build, potentials={"pull": "prior"}), exact)


def test_heredity_is_part_of_the_prior_odds():
    with pm.Model() as model:
        main, interaction = pm.Bernoulli("main", 0.5), pm.Bernoulli("interaction", 0.5)
        pm.Potential("heredity", pt.switch(interaction <= main, 0, -np.inf))
        pm.Normal("y", interaction, observed=1.0)
        result = run(cc.FrozenCCStep([main, interaction]), model, 8000)
        assert_close(cc.bayes_factor(result, "interaction", 1, 0), 0.5)


def test_a_flat_list_for_a_column_of_indicators():
    with pm.Model() as model:
        m = pm.Bernoulli("m", np.array([[0.3], [0.7]]))
        pm.Normal("y", m[0, 0], observed=1.0)
        result = run(cc.FrozenCCStep([m]), model, 20_000)
    for given in (model, None):
        assert_close(cc.bayes_factor(result, "m", [1, 0], [0, 1], given), 0.5)


WALKS = {
    "AR": lambda: pm.AR("x", [1.0], 1, init_dist=pm.Normal.dist(), steps=5),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=5),
    "custom": lambda: pm.CustomDist(
        "x", dist=lambda size: pm.Normal.dist(size=size), shape=6
    ).cumsum(),
}
WALK_EVIDENCE = stats.multivariate_normal.logpdf(Y, cov=np.tri(6) @ np.tri(6).T + np.eye(6))


@pytest.mark.parametrize("name", WALKS)
def test_proper_priors_are_not_refused(name):
    def build(m):
        pm.Normal("y", m * WALKS[name](), observed=Y)

    exact = WALK_EVIDENCE - stats.norm.logpdf(Y).sum()
    assert_close(compared(build), exact)
    with built(build, None) as model:
        assert_close(cc.bayes_factor(run(cc.FrozenCCStep(["m"]), model), "m", 1, 0), exact)


def test_imputed_values_belong_to_the_likelihood():
    cov = np.array([[1, 0.5], [0.5, 1]])
    with pm.Model() as model, pytest.warns(UserWarning, match="missing values"):
        pm.MvNormal("y", pm.Normal("mu") * np.ones(2), cov, observed=np.array([0.7, np.nan]))
    found = cc.evidence(model, random_seed=1, progressbar=False, precision=0.02)
    assert_close(found, stats.norm.logpdf(0.7, 0, 2**0.5))


def test_improper_priors_that_all_models_share():
    def build(m):
        pm.Normal("y", pm.Flat("mu"), 1 + m, observed=Y)

    squares = ((Y - Y.mean()) ** 2).sum()
    found = compared(build)
    assert_close(found, 3 / 8 * squares - 5 * np.log(2))
    assert "only differences" in repr(found)
    with pytest.raises(ValueError, match=r"improper prior on \['mu'\]"):
        cc.evidence(built(build, 0))
