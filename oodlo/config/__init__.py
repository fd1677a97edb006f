"""Composing with Hydra, and every typed setting."""
