"""K₂, K_df and the model that holds their parameters."""
