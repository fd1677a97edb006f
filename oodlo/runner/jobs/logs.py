"""Logging outside a job. Inside one, `conf/hydra/job_logging` adds the job's file."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FILE_LOG = logging.getLogger("oodlo.traceback")  # It reaches a job's log file, and not the terminal.


def log_to_console(logger: str | None = None) -> None:
    """Take over the root logger, or in somebody else's program only the one named."""
    chosen = logging.getLogger(logger)
    chosen.handlers = [logging.StreamHandler(sys.stderr)]
    chosen.propagate = False
    chosen.setLevel(logging.WARNING)
    logging.getLogger("oodlo").setLevel(logging.INFO)
    FILE_LOG.handlers = [logging.NullHandler()]
    FILE_LOG.propagate = False


@contextmanager
def restored_logging() -> Iterator[None]:
    """Hydra sets up logging for each job, and leaves it so."""
    loggers = [logging.getLogger(name) for name in (None, "oodlo", "oodlo.traceback")]
    before = [(list(logger.handlers), logger.level, logger.propagate) for logger in loggers]
    try:
        yield
    finally:
        for logger, (handlers, level, propagate) in zip(loggers, before, strict=True):
            logger.handlers = handlers
            logger.propagate = propagate
            logger.setLevel(level)


@contextmanager
def remembered_log() -> Iterator[io.StringIO]:
    """What is said in planning, before there is a log folder to write it to."""
    text = io.StringIO()
    handler = logging.StreamHandler(text)
    handler.setFormatter(logging.Formatter("[%(asctime)s] %(message)s"))
    loggers = [logging.getLogger(name) for name in ("oodlo", "oodlo.traceback")]
    for logger in loggers:
        logger.addHandler(handler)
    try:
        yield text
    finally:
        for logger in loggers:
            logger.removeHandler(handler)


def append_to_log(folder: Path, text: str) -> None:
    with (folder / "oodlo.log").open("a", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)
