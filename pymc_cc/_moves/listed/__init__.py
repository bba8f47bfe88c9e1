"""A few elements with tied supports, such as ordered change points: list the likely settings."""
