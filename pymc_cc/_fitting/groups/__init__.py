"""Integrate small groups one at a time, given the hubs: importance sampling squared.

The groups' estimates multiply, so their errors add and no group need be Gaussian (Tran, Scharth,
Pitt and Kohn). Arrays run over the row of the hubs, the point, the group and its coordinate.
"""
