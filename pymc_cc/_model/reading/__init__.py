"""A PyMC model's variables and terms, read once, and checked against PyMC's own density."""
