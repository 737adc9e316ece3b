"""The functions of energy and volume that no interaction enters, for NumPy or JAX arrays."""
