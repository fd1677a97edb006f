"""Evaluate or export an ensemble of the store."""
