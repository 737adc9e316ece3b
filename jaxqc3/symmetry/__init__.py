"""Little groups, harmonics and free states: static structure, in NumPy."""
