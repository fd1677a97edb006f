"""Plan the jobs of a command, place them on devices, and launch them."""
