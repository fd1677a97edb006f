"""A user's own folders, lists and arrays."""
