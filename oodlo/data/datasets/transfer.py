"""Download one file over a connection that may break."""

import http.client
import logging
import re
import time
import urllib.error
import urllib.request
from pathlib import Path

from oodlo.files import DISK_FULL, file_digest
from oodlo.progress import progress

log = logging.getLogger(__name__)

PAUSES = (1, 2, 4, 8)  # In seconds, after each try in a row that got no further.
_TIMEOUT_SECONDS = 30
_BLOCK = 1 << 18
_PASSING = (408, 429, 500, 502, 503, 504)


class TransferError(Exception):
    """Trying again now would not help."""


def download(url: str, md5: str, destination: Path) -> None:
    """The caller holds a lock. What has come stays beside the destination, and the next call goes on from it."""
    part = destination.with_name(f".{destination.name}.download")
    part.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(2):
        was_joined = _complete(url, part)
        found = file_digest(part, "md5")
        if found == md5:
            part.replace(destination)
            return
        fault = f"the {_size(part)} bytes that came have the wrong checksum, {found}"
        part.unlink()
        if not was_joined:  # Otherwise its pieces may have been of different files.
            break
    raise TransferError(fault)


def _complete(url: str, part: Path) -> bool:
    """Returns whether the file was put together from several answers."""
    failures = 0
    furthest = _size(part)
    while True:
        try:
            return _receive(url, part)
        except urllib.error.HTTPError as error:
            if error.code == 416 and _size(part):  # There is nothing after what we have.
                return True
            if error.code not in _PASSING:
                raise TransferError(str(error)) from error
            cause = str(error)
        except ValueError as error:
            raise TransferError(str(error)) from error
        except (OSError, http.client.HTTPException) as error:
            if isinstance(error, OSError) and not isinstance(error, urllib.error.URLError) and _is_the_disks(error):
                raise
            cause = str(error)
        failures, furthest = (0, _size(part)) if _size(part) > furthest else (failures, furthest)
        if failures == len(PAUSES):
            kept = " The same command goes on from what has come." if _size(part) else ""
            raise TransferError(f"{cause}, in {failures + 1} tries in a row.{kept}".removesuffix("."))
        log.warning("%s: %s. Trying again in %g s.", url, cause, PAUSES[failures])
        time.sleep(PAUSES[failures])
        failures += 1


def _receive(url: str, part: Path) -> bool:
    have = _size(part)
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
        ranged = (
            re.match(r"bytes (\d+)-", response.headers.get("Content-Range", "")) if response.status == 206 else None
        )
        start = int(ranged[1]) if ranged else 0
        length = response.headers.get("Content-Length")
        block = response.read1(_BLOCK)
        total = start + int(length) if length else None
        if not start and re.match(rb"\s*<(!doctype|html|head)", block, re.IGNORECASE):
            raise TransferError("the server answers with a web page, perhaps one to sign in or of a proxy")
        if start > have:
            raise TransferError("the server sends another part of the file than was asked for")
        title = f"Downloading {part.name[1:].removesuffix('.download')}"
        with part.open("ab") as file, progress(title, total, unit="B", unit_scale=True, initial=start) as bar:
            file.truncate(start)
            while block:
                bar.update(file.write(block))
                block = response.read1(_BLOCK)
    if total and _size(part) < total:
        raise ConnectionError(f"the connection was cut after {_size(part)} of {total} bytes")
    return start > 0


def _is_the_disks(error: OSError) -> bool:
    return bool(error.filename) or error.errno in DISK_FULL


def _size(part: Path) -> int:
    return part.stat().st_size if part.exists() else 0
