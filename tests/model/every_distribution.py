"""Every distribution that PyMC exports, beside its density from SciPy or from a textbook."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from harness import PYMC_6
from scipy import special, stats

REALS, POSITIVES, SHARES, COUNTS = [-0.4, 0.9], [0.6, 1.7], [0.2, 0.7], [1, 3]


class Scalar(NamedTuple):
    make: Callable
    log_density: Callable
    data: list
    has_atoms: bool = False


def like(frozen, data, family, *arguments, **options):
    def make(name, **more):
        return family(name, *arguments, **options, **more)

    return Scalar(make, getattr(frozen, "logpdf", None) or frozen.logpmf, data)


def written(log_density, data, family, *arguments, has_atoms=False, **options):
    def make(name, **more):
        given = [x() if callable(x) else x for x in arguments]
        return family(name, *given, **options, **more)

    return Scalar(make, log_density, data, has_atoms)


def inflated(frozen):
    return lambda k: np.log(0.7 * frozen.pmf(k) + 0.3 * (k == 0))


def hurdle(log_density, at_zero=0.0):
    return lambda x: np.where(x == 0, np.log(0.3), np.log(0.7 / (1 - at_zero)) + log_density(x))


def ordinal(cdf):
    return np.diff([0, *cdf(np.array([-1, 0.5, 2]) - 0.3), 1])


def among(chances):
    return stats.rv_discrete(values=(np.arange(len(chances)), chances))


def two_normals(x):
    return np.log(0.3 * stats.norm.pdf(x, -1) + 0.7 * stats.norm.pdf(x, 2))


def tobit(x):
    return np.where(x == 0, stats.norm.logcdf(-0.5), stats.norm.logpdf(x, 0.5))


def cut_laplace(x):
    return stats.laplace.logpdf(x) - np.log(stats.laplace.cdf(2) - stats.laplace.cdf(-1))


def laplace_draws(size):
    return pm.Laplace.dist(0, 1, size=size)


NEGATIVE_BINOMIAL = stats.nbinom(3, 0.6)
ORDINAL = {"eta": 0.3, "cutpoints": np.array([-1, 0.5, 2]), "compute_p": False}
SCALARS = {
    "AsymmetricLaplace": like(
        stats.laplace_asymmetric(1.5, 0.2, 0.5), REALS, pm.AsymmetricLaplace, kappa=1.5, mu=0.2, b=2
    ),
    "Beta": like(stats.beta(2, 3), SHARES, pm.Beta, 2, 3),
    "Cauchy": like(stats.cauchy(1, 2), REALS, pm.Cauchy, 1, 2),
    "ChiSquared": like(stats.chi2(3), POSITIVES, pm.ChiSquared, 3),
    "ExGaussian": like(stats.exponnorm(2, 0.1, 0.5), REALS, pm.ExGaussian, 0.1, 0.5, nu=1),
    "Exponential": like(stats.expon(0, 0.5), POSITIVES, pm.Exponential, 2),
    "Gamma": like(stats.gamma(3, 0, 0.5), POSITIVES, pm.Gamma, 3, 2),
    "Gumbel": like(stats.gumbel_r(1, 2), REALS, pm.Gumbel, 1, 2),
    "HalfCauchy": like(stats.halfcauchy(0, 2), POSITIVES, pm.HalfCauchy, 2),
    "HalfNormal": like(stats.halfnorm(0, 2), POSITIVES, pm.HalfNormal, 2),
    "HalfStudentT": written(
        lambda x: np.log(2) + stats.t.logpdf(x, 4, 0, 2), POSITIVES, pm.HalfStudentT, 4, 2
    ),
    "Interpolated": like(
        stats.triang(0.5, 0, 2), POSITIVES, pm.Interpolated, np.arange(3.0), np.array([0, 5.0, 0])
    ),
    "InverseGamma": like(stats.invgamma(3, 0, 2), POSITIVES, pm.InverseGamma, 3, 2),
    "Kumaraswamy": written(lambda x: np.log(6 * x * (1 - x**2) ** 2), SHARES, pm.Kumaraswamy, 2, 3),
    "Laplace": like(stats.laplace(1, 2), REALS, pm.Laplace, 1, 2),
    "LogNormal": like(stats.lognorm(0.5), POSITIVES, pm.LogNormal, 0, 0.5),
    "Logistic": like(stats.logistic(1, 2), REALS, pm.Logistic, 1, 2),
    "LogitNormal": written(
        lambda x: stats.norm.logpdf(special.logit(x), 1) - np.log(x * (1 - x)),
        SHARES,
        pm.LogitNormal,
        mu=1,
        sigma=1,
    ),
    "Moyal": like(stats.moyal(1, 2), REALS, pm.Moyal, 1, 2),
    "Normal": like(stats.norm(1, 2), REALS, pm.Normal, 1, 2),
    "Pareto": like(stats.pareto(3, 0, 0.5), POSITIVES, pm.Pareto, 3, 0.5),
    "Rice": like(stats.rice(0.5, 0, 2), POSITIVES, pm.Rice, nu=1, sigma=2),
    "SkewNormal": like(stats.skewnorm(3, 0, 2), REALS, pm.SkewNormal, alpha=3, mu=0, sigma=2),
    "SkewStudentT": like(stats.jf_skew_t(3, 2), REALS, pm.SkewStudentT, a=3, b=2, mu=0, sigma=1),
    "StudentT": like(stats.t(4, 1, 2), REALS, pm.StudentT, 4, mu=1, sigma=2),
    "Triangular": like(stats.triang(0.25, 0, 2), POSITIVES, pm.Triangular, 0, 2, 0.5),
    "TruncatedNormal": like(stats.truncnorm(-1, 2), REALS, pm.TruncatedNormal, lower=-1, upper=2),
    "Uniform": like(stats.uniform(-1, 3), REALS, pm.Uniform, -1, 2),
    "VonMises": like(stats.vonmises(2, 3), REALS, pm.VonMises, 3, 2),
    "Wald": like(stats.invgauss(0.5, 0, 2), POSITIVES, pm.Wald, 1, 2),
    "Weibull": like(stats.weibull_min(2, 0, 1.5), POSITIVES, pm.Weibull, 2, 1.5),
    "Bernoulli": like(stats.bernoulli(0.3), [0, 1], pm.Bernoulli, 0.3),
    "BetaBinomial": like(stats.betabinom(5, 2, 3), COUNTS, pm.BetaBinomial, n=5, alpha=2, beta=3),
    "Binomial": like(stats.binom(5, 0.3), COUNTS, pm.Binomial, 5, 0.3),
    "Categorical": like(among([0.1, 0.2, 0.3, 0.4]), COUNTS, pm.Categorical, [0.1, 0.2, 0.3, 0.4]),
    "DiracDelta": like(among([0, 0, 1]), [2, 2], pm.DiracDelta, 2),
    "DiscreteUniform": like(stats.randint(-1, 5), COUNTS, pm.DiscreteUniform, -1, 4),
    "DiscreteWeibull": written(
        lambda k: np.log(0.8 ** (k**1.5) - 0.8 ** ((k + 1) ** 1.5)),
        COUNTS,
        pm.DiscreteWeibull,
        0.8,
        1.5,
    ),
    "Geometric": like(stats.geom(0.4), COUNTS, pm.Geometric, 0.4),
    "HyperGeometric": like(stats.hypergeom(10, 4, 5), COUNTS, pm.HyperGeometric, N=10, k=4, n=5),
    "NegativeBinomial": like(NEGATIVE_BINOMIAL, COUNTS, pm.NegativeBinomial, n=3, p=0.6),
    "OrderedLogistic": like(among(ordinal(special.expit)), COUNTS, pm.OrderedLogistic, **ORDINAL),
    "OrderedProbit": like(among(ordinal(special.ndtr)), COUNTS, pm.OrderedProbit, **ORDINAL),
    "Poisson": like(stats.poisson(2), COUNTS, pm.Poisson, 2),
    "ZeroInflatedBinomial": written(
        inflated(stats.binom(5, 0.3)), [0, 3], pm.ZeroInflatedBinomial, 0.7, 5, 0.3
    ),
    "ZeroInflatedNegativeBinomial": written(
        inflated(NEGATIVE_BINOMIAL), [0, 3], pm.ZeroInflatedNegativeBinomial, 0.7, n=3, p=0.6
    ),
    "ZeroInflatedPoisson": written(
        inflated(stats.poisson(2)), [0, 3], pm.ZeroInflatedPoisson, 0.7, 2
    ),
    "HurdleNegativeBinomial": written(
        hurdle(NEGATIVE_BINOMIAL.logpmf, 0.6**3), [0, 3], pm.HurdleNegativeBinomial, 0.7, n=3, p=0.6
    ),
    "HurdlePoisson": written(
        hurdle(stats.poisson(2).logpmf, np.exp(-2)), [0, 3], pm.HurdlePoisson, 0.7, 2
    ),
    "HurdleGamma": written(
        hurdle(stats.gamma(3).logpdf), [0, 1.5], pm.HurdleGamma, 0.7, 3, 1, has_atoms=True
    ),
    "HurdleLogNormal": written(
        hurdle(stats.lognorm(1).logpdf), [0, 1.5], pm.HurdleLogNormal, 0.7, 0, 1, has_atoms=True
    ),
    "Censored": written(
        tobit, [0, 1.5], pm.Censored, lambda: pm.Normal.dist(0.5), lower=0, has_atoms=True
    ),
    "Truncated": written(cut_laplace, REALS, pm.Truncated, lambda: laplace_draws(None), -1, 2),
    "Mixture": written(
        two_normals, REALS, pm.Mixture, [0.3, 0.7], lambda: [pm.Normal.dist(x) for x in (-1, 2)]
    ),
    "NormalMixture": written(two_normals, REALS, pm.NormalMixture, [0.3, 0.7], [-1, 2], 1),
    "CustomDist": like(stats.laplace(), REALS, pm.CustomDist, dist=laplace_draws),
}


class Joint(NamedTuple):
    """``first`` picks one number out of a value, and ``margin`` is that number's distribution."""

    make: Callable
    log_density: Callable
    data: Any
    margin: Any
    first: Callable = lambda x: x.flatten()[0]
    is_constrained: bool = False


POINT, COUNTED = np.array([0.4, -0.3, 0.8]), np.array([1, 3, 0])
ON_THE_SIMPLEX, MATRIX = np.array([0.2, 0.5, 0.3]), np.array([[0.4, -0.3], [0.8, 0.1]])
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
TWO, OTHER = np.array([[1, 0.5], [0.5, 2]]), np.array([[1.5, -0.3], [-0.3, 1]])
THREE, DEGREES = np.eye(3) + 0.5, np.diag([1, 2, 1])
WALK = np.tri(3) @ np.tri(3).T
DECAY = np.tril(0.5 ** np.subtract.outer(np.arange(3.0), np.arange(3.0)))
CORRELATIONS = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])
LKJ_MARGIN = stats.beta(2.5, 2.5, -1, 2)  # of three variables, with eta = 2


def gaussian(make, cov, data=POINT):
    def log_density(x):
        return stats.multivariate_normal.logpdf(x.ravel(), cov=cov)

    last = stats.norm(0, cov[-1, -1] ** 0.5)
    return Joint(make, log_density, data, last, lambda x: x.flatten()[-1])


def starting_from(start, family, *arguments, **options):
    return lambda name, **more: family(name, *arguments, init_dist=start(), **options, **more)


def standard_pair():
    return pm.MvNormal.dist(np.zeros(2), np.eye(2))


def garch(x):
    second = 0.5 + 0.3 * x[0] ** 2 + 0.2
    return stats.norm.logpdf(x, 0, np.sqrt([1, second, 0.5 + 0.3 * x[1] ** 2 + 0.2 * second])).sum()


def student_walk(x):
    step = stats.multivariate_t.logpdf(x[1] - x[0], shape=TWO, df=5)
    return stats.norm.logpdf(x[0]).sum() + step


def sticks(x):
    return stats.beta.logpdf([x[0], x[1] / (1 - x[0])], 1, 2).sum() - np.log(1 - x[0])


def lkj(value):
    """The determinant's mean over the elliptope of volume pi**2 / 2 is 3 / 8."""
    log_density = np.log(np.linalg.det(CORRELATIONS) / (3 * np.pi**2 / 16))
    return log_density + np.log(value[1, 1]) if PYMC_6 else log_density


def lkj_covariance(packed):
    """Two variables: the correlation and two deviations, with the Jacobian from the factor."""
    deviations = np.array([packed[0], np.hypot(*packed[1:])])
    correlation = stats.beta.logpdf(packed[1] / deviations[1], 2, 2, -1, 2)
    return correlation - deviations.sum() + np.log(packed[2] / deviations[1] ** 2)


def lkj_factor(name, **more):
    deviations = pm.Exponential.dist(1, shape=2)
    return pm.LKJCholeskyCov(name, n=2, eta=2, sd_dist=deviations, compute_corr=False, **more)


JOINTS = {
    "MvNormal": gaussian(partial(pm.MvNormal, mu=np.zeros(3), cov=THREE), THREE),
    "MatrixNormal": gaussian(
        partial(pm.MatrixNormal, mu=np.zeros((2, 2)), rowcov=TWO, colcov=OTHER),
        np.kron(TWO, OTHER),
        MATRIX,
    ),
    "KroneckerNormal": gaussian(
        partial(pm.KroneckerNormal, mu=np.zeros(4), covs=[TWO, OTHER], sigma=0.5),
        np.kron(TWO, OTHER) + 0.25 * np.eye(4),
        MATRIX.ravel(),
    ),
    "CAR": gaussian(
        partial(pm.CAR, mu=np.zeros(3), W=PATH, alpha=0.6, tau=2.0),
        np.linalg.inv(2 * (DEGREES - 0.6 * PATH)),
    ),
    "ICAR": gaussian(
        partial(pm.ICAR, W=PATH, sigma=2, zero_sum_stdev=0.1),
        np.linalg.inv((DEGREES - PATH) / 4 + 1 / 0.3**2),
    ),
    "AR": gaussian(starting_from(pm.Normal.dist, pm.AR, [0.5], 1, steps=2), DECAY @ DECAY.T),
    "EulerMaruyama": gaussian(
        starting_from(
            pm.Normal.dist, pm.EulerMaruyama, 1.0, lambda x, a: (a * x, 1.0), (-0.5,), steps=2
        ),
        DECAY @ DECAY.T,
    ),
    "GaussianRandomWalk": gaussian(
        starting_from(pm.Normal.dist, pm.GaussianRandomWalk, steps=2), WALK
    ),
    "RandomWalk": gaussian(
        lambda name, **more: pm.RandomWalk(
            name, init_dist=pm.Normal.dist(), innovation_dist=pm.Normal.dist(), steps=2, **more
        ),
        WALK,
    ),
    "MvGaussianRandomWalk": gaussian(
        starting_from(
            standard_pair, pm.MvGaussianRandomWalk, mu=np.zeros(2), cov=np.eye(2), steps=1
        ),
        np.kron(WALK[:2, :2], np.eye(2)),
        MATRIX,
    ),
    "MvStudentTRandomWalk": Joint(
        starting_from(
            standard_pair, pm.MvStudentTRandomWalk, nu=5, mu=np.zeros(2), scale=TWO, steps=1
        ),
        student_walk,
        MATRIX,
        stats.norm(),
    ),
    "GARCH11": Joint(
        partial(pm.GARCH11, omega=0.5, alpha_1=0.3, beta_1=0.2, initial_vol=1.0, steps=2),
        garch,
        POINT,
        stats.norm(),
    ),
    "MvStudentT": Joint(
        partial(pm.MvStudentT, nu=5, mu=np.zeros(3), scale=THREE),
        stats.multivariate_t(shape=THREE, df=5).logpdf,
        POINT,
        stats.t(5, 0, 1.5**0.5),
    ),
    "Multinomial": Joint(
        partial(pm.Multinomial, n=4, p=ON_THE_SIMPLEX),
        stats.multinomial(4, ON_THE_SIMPLEX).logpmf,
        COUNTED,
        stats.binom(4, 0.2),
    ),
    "OrderedMultinomial": Joint(
        partial(pm.OrderedMultinomial, n=4, **ORDINAL),
        stats.multinomial(4, ordinal(special.expit)).logpmf,
        np.array([1, 2, 0, 1]),
        stats.binom(4, special.expit(-1.3)),
    ),
    "DirichletMultinomial": Joint(
        partial(pm.DirichletMultinomial, n=4, a=[1, 2, 3]),
        stats.dirichlet_multinomial([1, 2, 3], 4).logpmf,
        COUNTED,
        stats.betabinom(4, 1, 5),
    ),
    "Dirichlet": Joint(
        partial(pm.Dirichlet, a=[1, 2, 3]),
        stats.dirichlet([1, 2, 3]).logpdf,
        ON_THE_SIMPLEX,
        stats.beta(1, 5),
        is_constrained=True,
    ),
    "StickBreakingWeights": Joint(
        partial(pm.StickBreakingWeights, alpha=2.0, K=2),
        sticks,
        ON_THE_SIMPLEX,
        stats.beta(1, 2),
        is_constrained=True,
    ),
    "ZeroSumNormal": Joint(
        partial(pm.ZeroSumNormal, sigma=2.0, shape=3),
        stats.multivariate_normal(cov=4 * (np.eye(3) - 1 / 3), allow_singular=True).logpdf,
        POINT - POINT.mean(),
        stats.norm(0, (8 / 3) ** 0.5),
        is_constrained=True,
    ),
    "Wishart": Joint(
        partial(pm.Wishart, nu=4, V=TWO),
        stats.wishart(4, TWO).logpdf,
        OTHER,
        stats.chi2(4),
        is_constrained=True,
    ),
    "LKJCorr": Joint(
        partial(pm.LKJCorr, n=3, eta=2),
        lkj,
        np.linalg.cholesky(CORRELATIONS) if PYMC_6 else CORRELATIONS[np.triu_indices(3, 1)],
        LKJ_MARGIN,
        lambda x: x[1, 0] if PYMC_6 else x[0],
        is_constrained=True,
    ),
    "LKJCholeskyCov": Joint(
        lkj_factor, lkj_covariance, np.array([0.8, 0.3, 1.1]), stats.expon(), is_constrained=True
    ),
}

NOT_SWEPT = {
    "Continuous": "a base class",
    "Discrete": "a base class",
    "Distribution": "a base class",
    "SymbolicRandomVariable": "a base class",
    "DensityDist": "another name for CustomDist",
    "Lognormal": "another name for LogNormal",
    "WishartBartlett": "a function that makes other distributions",
    "PolyaGamma": "needs another package",
    "Flat": "refused, as improper",
    "HalfFlat": "refused, as improper",
    "Simulator": "refused, as random",
}
