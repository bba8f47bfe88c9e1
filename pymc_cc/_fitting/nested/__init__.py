"""Nested Laplace approximations, for hierarchical models.

The parameters are split into a few hubs (scales, correlations, shapes) and many effects. Given the
hubs, the effects are nearly Gaussian, centred or not. So the hubs are drawn from a fitted mixture,
and the effects around their conditional mode.

Arrays of effects have three axes: the row of the hubs, the draw for that row, and the coordinate.
"""
