"""Reading and writing models, levels, samples, fits and results."""
