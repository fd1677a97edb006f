"""How fast training, scoring and whole commands are."""
