"""From overrides to typed settings, through Hydra."""
