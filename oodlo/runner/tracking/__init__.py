"""W&B and Lightning's loggers, as views of the store."""
