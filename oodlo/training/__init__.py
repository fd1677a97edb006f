"""Train one member with Lightning."""
