"""Measured levels, and fits of a model to them."""
