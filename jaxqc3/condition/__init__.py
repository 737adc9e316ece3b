"""The matrices of the quantization condition in one irrep: direct, and from tables."""
