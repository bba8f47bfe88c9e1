"""Nested Laplace approximations, for models whose many effects are nearly Gaussian.

Given the hyperparameters, the effects are drawn from Laplace's approximation, which is exact where
the model is linear and normal. The hyperparameters are drawn from a fitted mixture.

Arrays of effects have three axes: the row of the hyperparameters, the draw, and the coordinate.
"""
