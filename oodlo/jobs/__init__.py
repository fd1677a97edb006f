"""Planning, locks, processes, GPU leases and launchers."""
