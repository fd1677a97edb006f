"""The small tasks that they are measured on."""
