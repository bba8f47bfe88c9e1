"""One scalar index with many values, or infinitely many, moved within random subsets."""
