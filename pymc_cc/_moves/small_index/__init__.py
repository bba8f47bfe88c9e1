"""A small index: every value is a candidate on every draw, as in the paper."""
