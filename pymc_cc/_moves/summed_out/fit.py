"""A pseudo-prior for the shared variables: a Student-t at each mode of their marginal density."""

from pymc_cc._fitting import fit_mixture

fit_marginal = fit_mixture
