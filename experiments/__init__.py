"""Benchmarks, and the scripts behind the figures in the docs. README.md lists them. Run them from the checkout."""

from pathlib import Path

# Earlier releases had no folders, so `python -m experiments.bench` and the like must keep working.
__path__ += [str(Path(__file__).parent / folder) for folder in ("timing", "detection", "task_data", "manual")]
