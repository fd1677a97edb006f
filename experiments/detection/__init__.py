"""How well the presets and detectors do on real images."""
