"""Enter a finished member in the store."""

import hashlib
import shutil
from collections.abc import Mapping
from typing import Any

from oodlo.code_digests import source_digest
from oodlo.config.components import targets_in
from oodlo.config.settings import TRAINING_SECTIONS
from oodlo.files import write_bytes, write_json
from oodlo.runs.ensemble import EnsemblePlan, versions
from oodlo.runs.store import FORMAT


def store_member(ensemble: EnsemblePlan, index: int, weights: bytes, facts: Mapping[str, Any]) -> dict[str, Any]:
    """`facts` say how the weights came about. Returns member.json."""
    settings, folder = ensemble.settings, ensemble.folder.member(index)
    targets = targets_in([getattr(settings, name).plain() for name in TRAINING_SECTIONS])
    record = {
        "format": FORMAT,
        "kept": list(ensemble.known(index)),
        "left_out": [] if settings.trunk.shared else list(ensemble.parts[index]),
        **facts,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "versions": versions(),
        "own_code": {name: source_digest(name) for name in targets if not name.startswith(("torch.", "torchvision."))},
    }
    write_bytes(folder.weights_path, weights)
    write_json(folder.record_path, record)
    shutil.rmtree(folder.resume_path, ignore_errors=True)
    return record
