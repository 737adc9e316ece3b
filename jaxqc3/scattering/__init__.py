"""Infinite volume: from K₂ and K_df to amplitudes, phase shifts and poles."""
