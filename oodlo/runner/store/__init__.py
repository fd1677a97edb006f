"""The folders under `paths.runs`, and the migrations of their records."""
