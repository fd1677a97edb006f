"""Talking to W&B's client: its mode, its login, and opening and finishing a run."""

import logging
import netrc
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from oodlo.config.settings import Settings, WandbLogger
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_open_runs: list[Any] = []


def with_wandb_mode(settings: Settings) -> Settings:
    """Fill in a mode that is left to W&B, whose `wandb offline` writes a file in the working folder."""
    if not isinstance(settings.logger, WandbLogger) or settings.logger.mode:
        return settings
    import wandb

    mode = {"offline": "offline", "dryrun": "offline", "disabled": "disabled"}.get(
        wandb.setup().settings.mode, "online"
    )
    return settings.model_copy(update={"logger": settings.logger.model_copy(update={"mode": mode})})


def check_wandb(settings: Settings) -> None:
    """Fail now, and not in every job of a sweep, for a name that W&B refuses or a key that is missing."""
    if not isinstance(logger := with_wandb_mode(settings).logger, WandbLogger):
        return
    import wandb

    try:
        wandb.Settings(project=logger.project, run_tags=tuple(logger.tags))
    except (wandb.errors.Error, ValueError) as error:
        reason = error.errors()[0]["msg"] if hasattr(error, "errors") else error
        raise OodloError(f"W&B refuses logger.project or logger.tags. Change it. {reason}") from error
    if logger.mode != "online" or os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return
    # `setup` has read the server's address from the environment and from wandb's settings files.
    client = wandb.setup().settings
    server = urlsplit(client.base_url)
    with suppress(OSError, netrc.NetrcParseError):
        logins = netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc")
        if server.netloc in logins.hosts or server.hostname in logins.hosts:
            return
    if not client.api_key:
        raise OodloError(
            f"logger=wandb needs an API key for {server.netloc}, and none was found. "
            "Run `wandb login`, or set WANDB_API_KEY, or use logger.mode=offline."
        )


@contextmanager
def opened_run(
    settings: Settings, run_id: str | None = None, sweep_id: str | None = None, **facts: Any
) -> Iterator[Any]:
    """A new run, or the one with `run_id`. It is finished on the way out, as failed if the block has failed."""
    import wandb

    logger = with_wandb_mode(settings).logger
    assert isinstance(logger, WandbLogger)

    def start(run_id: str) -> Any:
        settings.paths.runs.mkdir(parents=True, exist_ok=True)
        return wandb.init(
            id=run_id,
            resume="allow",  # Offline too, or `wandb sync` would refuse a second attempt.
            reinit="create_new" if _open_runs else None,  # An agent's trial stays open while its jobs run.
            project=logger.project,
            entity=logger.entity,
            mode=logger.mode,
            tags=logger.tags,
            notes=logger.notes,
            dir=settings.paths.runs,
            # Capturing the console would leave our log handlers with a closed stream.
            settings=wandb.Settings(console="off", quiet=True, sweep_id=sweep_id),
            **facts,
        )

    try:
        run = start(run_id or secrets.token_hex(6))
    except wandb.errors.Error as error:
        if not (run_id and "deleted" in str(error)):
            raise OodloError(
                f"W&B could not start a run: {error} To work without it, use logger.mode=offline."
            ) from error
        log.warning("The W&B run %s was deleted, so this goes on in a new one.", run_id)
        run = start(secrets.token_hex(6))
    exit_code = 1
    _open_runs.append(run)
    try:
        yield run
        exit_code = 0
    finally:
        _open_runs.pop().finish(exit_code)
