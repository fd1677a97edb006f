"""What any program needs of its machine: files, the disk cache, devices and progress."""
