"""Each of PyMC's distributions as a prior, as a likelihood and with missing values.

The scalar ones share a few models, since reading a model costs more than checking a term.
"""

import numpy as np
import pymc as pm
import pytest
from every_distribution import JOINTS, NOT_SWEPT, SCALARS
from harness import PYMC_6
from multilevel import assert_close
from scipy import integrate, stats

import pymc_cc as cc
from pymc_cc._model import Index, PointFunction, read_model
from pymc_cc._model.caveats import caveats_of
from pymc_cc._model.distributions.measures import Measure, observed_measures

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning",
    "ignore:The Wishart distribution can currently not",
    "ignore:Support point not defined",
    "ignore:No safe default transform",
    "ignore:(pytensor.tensor.linalg.trace|batched_dot) is deprecated:FutureWarning",
    "ignore:Input has data type int64:FutureWarning",
)
WITHOUT_ATOMS = [name for name, case in SCALARS.items() if not case.has_atoms]


def evidence(model):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.02)


def log_likelihood(name):
    with np.errstate(divide="ignore"):
        return SCALARS[name].log_density(np.array(SCALARS[name].data))


def test_no_distribution_is_left_out():
    assert sorted([*SCALARS, *JOINTS, *NOT_SWEPT]) == sorted(pm.distributions.__all__)


@pytest.fixture(scope="module")
def priors():
    with pm.Model() as model:
        for name in WITHOUT_ATOMS:
            SCALARS[name].make(name)
    assert not caveats_of(model)
    return read_model(model)


def grid_for(graph, name):
    """Return points that cover the support in unconstrained space, and the width of each."""
    parameter = graph.parameters[name]
    if parameter.discrete:
        index = Index(graph, [parameter])
        return np.arange(index.lower[0], min(index.upper[0], 60) + 1), 1
    if parameter.is_angle:
        return parameter.centre + np.linspace(-np.pi, np.pi, 4000, endpoint=False), np.pi / 2000
    points = np.sinh(np.linspace(-12, 12, 20_001) / (3 if parameter.transform else 1))
    return points, np.gradient(points)


@pytest.mark.long
@pytest.mark.parametrize("name", WITHOUT_ATOMS)
def test_a_scalar_prior(priors, name):
    assert name in priors.normalised & priors.cancellable
    (points, widths), scale = grid_for(priors, name), priors.scales[name]
    (term,) = PointFunction(priors, [priors.terms[name]])({name: points})
    term = np.broadcast_to(term, points.shape)
    chances = np.nan_to_num(np.exp(term)) * widths
    assert chances.sum() == pytest.approx(1, abs=1e-4)

    (natural,), (jacobian,) = scale.natural({name: points}), scale.log_jacobian({name: points})
    likely = chances > 1e-6
    exact = SCALARS[name].log_density(natural[likely])
    np.testing.assert_allclose((term - jacobian)[likely], exact, atol=1e-5)

    for draw in (scale.draw_prior, scale.draw_unclipped):
        draws = draw({}, np.random.default_rng(0), 500)
        middle = np.searchsorted(np.cumsum(chances), 0.4)
        below = min(chances[: middle + 1].sum(), 1)
        error = np.sqrt(below * (1 - below) / 500)
        assert np.mean(draws <= points[middle]) == pytest.approx(below, abs=4.5 * error + 1e-3)


@pytest.mark.parametrize("name", sorted(SCALARS.keys() - WITHOUT_ATOMS))
def test_a_prior_with_a_point_mass_is_refused(name):
    with pm.Model() as model:
        pm.Normal("y", SCALARS[name].make("x", initval=1.0), observed=0.5)
    with pytest.raises(ValueError, match="'x' has a point mass"):
        evidence(model)


@pytest.mark.long
def test_scalar_likelihoods(monkeypatch):
    monkeypatch.setattr("pymc_cc._model.reading.graph.LONG_LOOP", np.inf)  # a term for each name
    with pm.Model() as model:
        for name, case in SCALARS.items():
            case.make(name, observed=case.data)
    graph, measures = read_model(model), observed_measures(model)
    found = graph.evaluate({})
    for name, case in SCALARS.items():
        term = found[graph.terms[name]][0]
        np.testing.assert_allclose(term, log_likelihood(name), atol=1e-5, err_msg=name)
        is_count = isinstance(case.data[1], int)
        is_density = [not (is_count or case.has_atoms), not is_count]
        assert (measures[name] == Measure.LENGTH).tolist() == is_density, name
    assert not caveats_of(model)


@pytest.mark.long
def test_missing_values_of_scalar_likelihoods_cost_no_evidence():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=0.5)
        for name, case in SCALARS.items():
            case.make(name, observed=np.ma.masked_array([*case.data, 1], [False, False, True]))
    exact = stats.norm.logpdf(0.5, 0, 2**0.5) + sum(log_likelihood(x).sum() for x in SCALARS)
    assert_close(evidence(model), exact)


@pytest.mark.parametrize("name", JOINTS)
def test_a_joint_prior(name):
    case = JOINTS[name]
    with pm.Model() as model:
        pm.Normal("y", case.first(case.make("x")), observed=0.5)
    if name == "Wishart" and not PYMC_6:
        with pytest.raises(ValueError, match="'x' are tied by a constraint"):
            evidence(model)
        return
    assert "x" in read_model(model).normalised
    assert_close(evidence(model), np.log(case.margin.expect(lambda x: stats.norm.pdf(0.5, x))))


@pytest.mark.long
@pytest.mark.parametrize("name", JOINTS)
def test_a_joint_likelihood_with_and_without_its_first_value(name):
    case = JOINTS[name]
    is_first = (np.arange(case.data.size) == 0).reshape(case.data.shape)
    with pm.Model() as model:
        case.make("whole", observed=case.data)
        case.make("y", observed=np.ma.masked_array(case.data, is_first))
    exact = case.log_density(case.data)
    if case.is_constrained:
        with pytest.raises(ValueError, match="'y_unobserved' are tied to the observed"):
            evidence(model)
        graph = read_model(model, ["whole"])
        assert graph.evaluate({})[graph.terms["whole"]].sum() == pytest.approx(exact, abs=1e-5)
    elif case.data.dtype.kind == "i":
        assert_close(evidence(model), 2 * exact)  # the total leaves the count no choice
    else:
        margin = integrate.quad(
            lambda x: np.exp(case.log_density(np.where(is_first, x, case.data))),
            -30,
            30,
            points=[0],
        )
        assert_close(evidence(model), exact + np.log(margin[0]))


@pytest.mark.parametrize("flat", [pm.Flat, pm.HalfFlat])
def test_flat_distributions_are_refused(flat):
    with pm.Model() as model:
        pm.Normal("y", flat("x"), observed=0.5)
    with pytest.raises(ValueError, match=r"improper prior on \['x'\]"):
        evidence(model)
    with model:
        flat("z", observed=0.5)
    assert "likelihood of 'z' is flat" in caveats_of(model)[0].text
