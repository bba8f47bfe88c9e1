"""Draw a model's posterior with the fits that measured its evidence: the frozen kernel, in bulk."""

import math

import numpy as np

from pymc_cc._evidence.integral import Integral
from pymc_cc._fitting import candidates
from pymc_cc._model import Conditional, Marginal, StackedGraph, Values
from pymc_cc._numerics import SECOND, Array, Generator, log_sum_exp, pick_columns

_N_DISCARDED = 50  # the first draw is already picked by weight, so a short burn-in does
_EFFECTIVE_OFFERS = 3  # candidates for each draw; it then seldom stands still
_WORK, _BATCH_MEMORY = 20 * SECOND, 2**22  # operations on one element; numbers


def _offers(integral: Integral, n_offers: int, n_each: int, rng: Generator) -> list[tuple]:
    """Return offers, each the one that is picked by weight from ``n_each`` of every posterior."""
    pairs = zip(integral.fits, integral.posteriors)
    found = [candidates(fit, part, rng, n_offers * n_each, with_counts=True) for fit, part in pairs]
    log_weights = [x.log_weights for x in found]
    # Counts that were drawn with a weight stay with it, as further columns.
    x = [part.x if part.m is None else np.hstack([part.x, part.m]) for part in found]
    table = np.reshape(log_weights, (-1, n_offers))
    parts, replicas = np.divmod(pick_columns(np.maximum(table, -1e300), rng), n_each)
    rows, totals = replicas * n_offers + np.arange(n_offers), log_sum_exp(table, 0)
    return [(part, x[part][row].copy(), total) for part, row, total in zip(parts, rows, totals)]


def _completed(posterior: Conditional, x: Array, rng: Generator) -> Values:
    """Draw back the variables that were summed out, unused or dropped."""
    x, counts = np.hsplit(x, [posterior.dim])
    target, z, m = posterior.target, posterior.embed(x).copy(), posterior.m
    if counts.size:
        m = counts.astype(np.int64)
    elif isinstance(posterior, Marginal):
        m = np.concatenate([posterior.summed(rows).draw(rng) for rows in posterior.batches(z)])
    target.draw_prior(m, z, posterior.drawn, rng)
    values = target.values(m, z)
    return target.graph.draw_prior(target.graph.parameters.keys() - values, values, rng, len(z))


def posterior_chain(integral: Integral, n_draws: int, rng: Generator) -> Values:
    """Return a Markov chain of all the model's variables, in unconstrained space."""
    n_offers = _N_DISCARDED + n_draws
    wanted = _EFFECTIVE_OFFERS / max(integral.quality.share, 1e-3)
    n_each = math.ceil(min(wanted, _WORK / integral.cost / n_offers))
    width = n_each * sum(posterior.dim + posterior.m.size + 1 for posterior in integral.posteriors)
    batches = np.array_split(
        np.arange(n_offers), min(1 + n_offers * width // _BATCH_MEMORY, n_offers)
    )
    states: list[tuple] = []
    for offer in (x for batch in batches for x in _offers(integral, len(batch), n_each, rng)):
        is_taken = not states or offer[2] + rng.standard_exponential() > states[-1][2]
        states.append(offer if is_taken else states[-1])
    parts, x, _ = zip(*states[_N_DISCARDED:])
    graph = integral.posteriors[0].target.graph
    chain = {name: first.repeat(n_draws, 0) for name, first in graph.initial_values().items()}
    for part in sorted(set(parts)):
        (rows,) = np.nonzero(np.equal(parts, part))
        values = _completed(integral.posteriors[part], np.array([x[row] for row in rows]), rng)
        for name, column in chain.items():
            column[rows] = values[name]
    return graph.unstacked(chain) if isinstance(graph, StackedGraph) else chain
