"""Integrate small groups one at a time, given the hyperparameters.

The groups' estimates multiply, so their errors add and no group need be Gaussian (Tran, Scharth,
Pitt and Kohn's importance sampling squared). Arrays run over the row of the hyperparameters, the
point, the group and its coordinate.
"""
