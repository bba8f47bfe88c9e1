"""The index, the continuous coordinates, and their density."""
