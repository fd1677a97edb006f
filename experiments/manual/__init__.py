"""The manual's images."""
