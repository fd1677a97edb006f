"""Write a bundle into a folder that may hold an earlier one, and the user's own files. Only ours are ever replaced."""

import hashlib
import json
import logging
import re
import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from oodlo.deploy.bundle import CALIBRATION, FORMAT, MANIFEST, ONNX_FILE, PREVIOUS, Bundle, member_file
from oodlo.deploy.onnx_file import onnx_file
from oodlo.deploy.replacing import OUR_NAMES, current, replacing_files
from oodlo.errors import OodloError
from oodlo.system.files import json_digest, write_bytes, write_json

log = logging.getLogger(__name__)

_CALIBRATED_FILES = (MANIFEST, CALIBRATION, ONNX_FILE)
_STORED = re.compile(r"(calibration|detector|features|member-\d+)\.safetensors")
_CLUTTER = (".DS_Store", "lost+found", *OUR_NAMES)


def check_destination(folder: Path) -> None:
    has_content = folder.is_file() or any(path.name not in _CLUTTER for path in folder.glob("*"))
    if has_content and not _our_files(folder):
        raise OodloError(f"{folder} exists and is not a bundle, so it will not be replaced. Choose another `out`.")


def save_bundle(bundle: Bundle, folder: Path) -> None:
    with writing_bundle(folder, bundle) as staging:
        if bundle.folder:  # A copy keeps its format and its ONNX file.
            copy_calibration(bundle.folder, "", staging, "")
        _keep_field_calibration(folder, staging)


@contextmanager
def writing_bundle(folder: Path, bundle: Bundle) -> Iterator[Path]:
    """Yield the new bundle's own folder. The block may add to it or refuse it, and only then does it count."""
    check_destination(folder)
    with replacing_bundle(folder) as staging:
        checksums = {}
        for name, content in bundle.all_files():
            write_bytes(staging / name, content)
            checksums[name] = hashlib.sha256(content).hexdigest()
        record = {"format": FORMAT, **bundle.manifest.plain(), "files": checksums}
        write_json(staging / MANIFEST, record | {"sha256": json_digest(record)})
        if bundle.onnx_images is not None:
            write_bytes(staging / ONNX_FILE, onnx_file(bundle, bundle.onnx_images))
        yield staging


def replacing_bundle(folder: Path) -> AbstractContextManager[Path]:
    return replacing_files(folder, partial(_replaceable, folder), last=MANIFEST)


def copy_calibration(folder: Path, source: str, staging: Path, destination: str) -> None:
    """`source` and `destination` are `PREVIOUS`, or empty for the calibration in use."""
    for name in _CALIBRATED_FILES:
        path = current(folder, Path(source, name).as_posix())
        if path.exists() and (name != ONNX_FILE or _is_our_onnx(path)):
            write_bytes(staging / destination / name, path.read_bytes())


def has_onnx(folder: Path) -> bool:
    return _is_our_onnx(current(folder, ONNX_FILE))


def has_previous(folder: Path) -> bool:
    """Whether `PREVIOUS` has a calibration. A whole bundle there is one that the user keeps."""
    return current(folder, f"{PREVIOUS}/{MANIFEST}").is_file() and not (folder / PREVIOUS / member_file(0)).exists()


def _keep_field_calibration(folder: Path, staging: Path) -> None:
    """Before an export replaces a bundle that `oodlo calibrate` has set, leave a way back to that."""
    old = _record(folder)
    new = _record(staging)
    is_in_use = old.get("recalibrated", has_previous(folder))
    if not (is_in_use or has_previous(folder)):
        return
    if _scoring(old) != _scoring(new):
        raise OodloError(
            f"{folder} has a calibration from `oodlo calibrate`, which other weights or another detector would lose. "
            "Nothing was changed. Write to another folder, or delete this one first."
        )
    if not is_in_use:
        copy_calibration(folder, PREVIOUS, staging, PREVIOUS)
    else:
        copy_calibration(folder, "", staging, PREVIOUS)
        log.warning(
            "Warning: this replaces the calibration from `oodlo calibrate`. To bring it back: %s", undo_command(folder)
        )


def undo_command(folder: Path) -> str:
    return shlex.join(["oodlo", "calibrate", f"bundle={folder}", "undo=true"])


def _scoring(record: dict[str, Any]) -> list[object]:
    """All that decides a bundle's scores."""
    files = {name: digest for name, digest in record.get("files", {}).items() if name != CALIBRATION}
    return [files, record.get("model"), record.get("detector")]


def _replaceable(folder: Path, staging: Path) -> list[str]:
    ours = _our_files(folder)
    if has_previous(folder):
        ours += [f"{PREVIOUS}/{name}" for name in _CALIBRATED_FILES]
    for path in filter(Path.is_file, staging.rglob("*")):
        name = path.relative_to(staging)
        is_blocked = (folder / name).exists() or (folder / name.parent).is_file()
        if is_blocked and name.as_posix() not in ours:
            raise OodloError(
                f"{folder / name.parts[0]} is in the way, and is no part of this bundle. Nothing was changed. "
                "Move it elsewhere, or choose another `out`."
            )
    return ours


def _our_files(folder: Path) -> list[str]:
    """The names in a bundle's folder that oodlo has written. There are none if it holds no bundle."""
    listed = _record(folder).get("files")
    if not isinstance(listed, dict):
        if not ((folder / MANIFEST).is_file() and (folder / CALIBRATION).is_file()):
            return []
        listed = [path.name for path in folder.iterdir()]  # Its manifest is damaged.
    ours = [MANIFEST, *filter(_STORED.fullmatch, listed)]
    if has_onnx(folder):
        ours.append(ONNX_FILE)
    return ours


def _record(folder: Path) -> dict[str, Any]:
    with suppress(FileNotFoundError, NotADirectoryError, ValueError):
        record = json.loads(current(folder, MANIFEST).read_bytes())
        if isinstance(record, dict) and {"format", "kept", "sha256"} <= record.keys():
            return record
    return {}


def _is_our_onnx(path: Path) -> bool:
    """By the keys of its metadata."""
    content = path.read_bytes() if path.is_file() else b""
    return b"resizing" in content and b"crop_fraction" in content
