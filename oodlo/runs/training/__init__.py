"""Train a planned member into its folder of the store."""
