"""From trained members to scores and metrics."""
