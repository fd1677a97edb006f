"""Benchmarks, and the scripts behind the figures in the docs. README.md lists them. Run them from the checkout."""
