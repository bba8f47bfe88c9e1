"""Index elements that depend on each other, as in variable selection."""
