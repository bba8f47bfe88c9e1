"""Index elements that are independent given the other variables, moved all at once."""
