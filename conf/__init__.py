"""The Hydra configs, which the wheel carries as `oodlo.conf`."""
