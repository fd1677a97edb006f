"""What gets deployed. Nothing here imports Lightning, Hydra or wandb."""
