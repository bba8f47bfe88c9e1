"""Reversible jump MCMC for an index that counts components."""
