"""Logging outside a job. Inside one, `conf/hydra/job_logging` adds the job's file."""

import logging
import sys


def log_to_console() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(message)s", stream=sys.stderr, force=True)
    logging.getLogger("oodlo").setLevel(logging.INFO)
    tracebacks = logging.getLogger("oodlo.traceback")
    tracebacks.handlers, tracebacks.propagate = [logging.NullHandler()], False
