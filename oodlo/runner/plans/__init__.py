"""Settings resolved against their data: which ensemble and which evaluation they mean. This needs no torch."""
