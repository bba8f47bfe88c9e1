"""The sum-product algorithm on a forest, with backward sampling.

On a chain these are the forward-backward algorithm (Rabiner 1989), and forward filtering with
backward sampling (Chib 1996). Each element i sends to its parent, for each value u of that parent,

    message[i](u) = sum over v of exp(single[i](v) + pair[i](u, v)) * product of message[j](v),

where j runs over the children of i. The product of the roots' messages is the sum over all values.

``single[value, element]`` and ``pair[even value, odd value, element]`` are log densities. A pair is
an element and its parent; a root's is the same whatever its missing parent's value. The sums stay
in logarithms, since a state that the data rule out by 1,000 units may be the only one allowed.
"""

import math

import numpy as np

from pymc_cc._numerics import Array, compiled


@compiled
def sum_towards_roots(
    single: Array, pair: Array, parent: Array, order: Array, is_odd: Array, given_parent: Array
) -> float:
    """Return the log of the sum over all values; fill ``given_parent[element, parent's, own]``."""
    n_values, total = len(single), 0.0
    below = single.T.copy()
    for i in order[::-1]:
        for above in range(n_values if parent[i] >= 0 else 1):
            weights, top, mass = given_parent[i, above], -np.inf, 0.0
            for own in range(n_values):
                log_pair = pair[above, own, i] if is_odd[i] else pair[own, above, i]
                weights[own] = log_pair + below[i, own]
                top = max(top, weights[own])
            for own in range(n_values):
                weights[own] = math.exp(weights[own] - top) if top > -np.inf else 1.0
                mass += weights[own]
            for own in range(n_values):
                weights[own] /= mass
            if parent[i] >= 0:
                below[parent[i], above] += top + math.log(mass)
            else:
                total += top + math.log(mass)
    return total


@compiled
def marginals_from_roots(given_parent: Array, parent: Array, order: Array, is_odd: Array) -> tuple:
    """Return the marginal probabilities of elements and of pairs, laid out like the tables."""
    size, n_values, _ = given_parent.shape
    single, pair = np.zeros((n_values, size)), np.zeros((n_values, n_values, size))
    for i in order:
        for above in range(n_values if parent[i] >= 0 else 1):
            reached = single[above, parent[i]] if parent[i] >= 0 else 1.0
            for own in range(n_values):
                both = reached * given_parent[i, above, own]
                single[own, i] += both
                if is_odd[i]:
                    pair[above, own, i] = both
                else:
                    pair[own, above, i] = both
    return single, pair


@compiled
def draw_from_roots(given_parent: Array, parent: Array, order: Array, uniforms: Array) -> Array:
    """Draw each element's value given its parent's."""
    drawn = np.zeros(len(order), np.int64)
    for i in order:
        left = uniforms[i]
        for own, p in enumerate(given_parent[i, drawn[parent[i]] if parent[i] >= 0 else 0]):
            if p > 0:
                drawn[i], left = own, left - p
                if left < 0:
                    break
    return drawn
