"""The general-purpose move, which assumes nothing and updates the elements one by one."""
