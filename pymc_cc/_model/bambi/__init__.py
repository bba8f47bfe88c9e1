"""Bambi's models and fits, as PyMC's."""
