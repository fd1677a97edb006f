"""The command line: arguments, help, exit status, and the commands that start no jobs."""
