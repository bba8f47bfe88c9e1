"""Variable selection in a regression, at a cost that follows the predictors that are in.

`surrogate` approximates the posterior so that the coefficients can be integrated out, `walk` moves
the indicators under that approximation, and `move` accepts or rejects the result by the model's own
density. This is the surrogate transition method (Liu, 2001).
"""
