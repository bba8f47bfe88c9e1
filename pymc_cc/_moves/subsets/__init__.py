"""An index with too many values to weigh them all, so that each draw weighs a subset.

A table holds Laplace fits at some configurations: `anchors` chooses them for a scalar, and
`listing` for a few elements with tied supports.
"""
