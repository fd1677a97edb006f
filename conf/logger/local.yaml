# Files under paths.runs, and nothing else.
name: local
