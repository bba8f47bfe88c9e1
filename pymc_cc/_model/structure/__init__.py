"""Conditional independence and linearity, read from the graph: groups, chains and regressions."""
