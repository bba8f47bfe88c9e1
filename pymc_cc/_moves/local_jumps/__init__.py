"""An index that counts components: add, remove, split or merge one, and keep all the others."""
