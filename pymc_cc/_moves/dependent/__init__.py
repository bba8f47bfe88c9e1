"""The last kind of index. It assumes nothing, and visits the elements one by one."""
