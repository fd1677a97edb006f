"""Lightning without its chatter."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_ADVICE = ("`srun` command is available", "LeafSpec", "GPU available but not used", "smaller than the logging interval")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on things that oodlo does in another way."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            for advice in _ADVICE:
                warnings.filterwarnings("ignore", f".*{advice}")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
