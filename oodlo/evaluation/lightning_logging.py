"""Lightning without its chatter."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Callback, callbacks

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


def switches_for(given: Sequence[Callback]) -> dict[str, Any]:
    """Lightning's own checkpoints, bar and summary are off, unless one of the user's callbacks is such a thing."""
    kinds = {
        "enable_checkpointing": callbacks.Checkpoint,
        "enable_progress_bar": callbacks.ProgressBar,
        "enable_model_summary": callbacks.ModelSummary,
    }
    switches = {}
    for name, kind in kinds.items():
        switches[name] = any(isinstance(callback, kind) for callback in given)
    return switches
