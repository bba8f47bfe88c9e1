"""Variable selection in a regression, at a cost that follows the predictors that are in.

`surrogate` expands the posterior so that the coefficients can be integrated out, `walk` moves the
indicators under that expansion, and `move` accepts the result or not by the model's own density.
"""
