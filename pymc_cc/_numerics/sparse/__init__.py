"""Stacks of sparse matrices that share one pattern: their products, and their Cholesky factors.

A stack is an array with one row for each matrix, and one column for each entry of the pattern.
"""
