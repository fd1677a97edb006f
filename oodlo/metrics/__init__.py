"""From each image's score to figures: the metrics, their intervals, and thresholds."""
