"""What earlier releases stored, as today's code would have written it. Nothing else in the runner knows a release.

The store's readers pass every record through here, and work is found by its migrated record. So a key or a `_target_`
can be renamed with a line in `RENAMED`, and a component can gain a key with a line in `ADDED`.
"""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from oodlo.data.roles import ID, real_and_noise
from oodlo.runner.config.settings import completed
from oodlo.system.code_digests import source_digest, source_digests

Record = dict[str, Any]

# A dotted key or a `_target_`, and its new name. A key keeps its section, and one that is gone has None.
RENAMED: dict[str, str | None] = {"files.as_released": None, "files.as_in_0_3": None, "model.as_released": None}
# By `_target_`: the keys that it has gained, each with the value that means what its absence did.
ADDED: dict[str, Record] = {
    "oodlo.data.folder": {"as_published": False},
    "oodlo.detectors.NearestPatch": {"most_top": None, "fit_patches": None, "rank": None},
    "oodlo.detectors.Turns": {"class_weight": 0.0},
}
_POOLED_WHOLE = ("oodlo.networks.DenseNetBC", "oodlo.networks.WideResNet")
_FOLD_BY_POSITION = re.compile(r"calibration-\d|forecast-\d+of\d+-seed\d+")


def migrated(record: Record) -> Record:
    """An ensemble.json, a results.json, a request or a name.json, of any format."""
    config = record["config"]
    if record["format"] == 1:
        config = config | {"quirks": _quirks(config)}
    record = record | {"config": completed(with_todays_keys(config))}
    if "identity" in record:
        record["identity"] = with_todays_keys(record["identity"])
    if "members" not in record and "classes" in record:
        record["members"] = len(record["identity"]["parts"])
    return _migrated_results(record) if record["format"] == 1 and "ood" in record else record


def with_todays_keys(content: Any, prefix: str = "") -> Any:
    """A config or an identity, after `RENAMED` and `ADDED`."""
    if not isinstance(content, dict):
        return content
    section = {}
    for key, value in content.items():
        if new_key := RENAMED.get(f"{prefix}{key}", key):
            section[new_key.removeprefix(prefix)] = with_todays_keys(value, f"{prefix}{key}.")
    if target := section.get("_target_"):
        section["_target_"] = RENAMED.get(target, target)
        section |= {key: value for key, value in ADDED.get(section["_target_"], {}).items() if key not in section}
    return section


def _quirks(config: Record) -> list[str]:
    """Format 1 covers four releases. Each added a key, and each could be told to read as an earlier one had."""
    quirks = ["loose_splits"]
    if "optimizer" not in config or config["files"].get("as_released"):  # 0.1
        quirks.append("flat_folders")
    has_library = config["model"]["_target_"] in ("oodlo.networks.Timm", "oodlo.networks.Torchvision")
    if (has_library and "undo" not in config) or config["model"].get("as_released"):  # Up to 0.2
        quirks.append("default_inputs")
    if "module" not in config or config["files"].get("as_in_0_3"):  # Up to 0.3
        quirks += ["every_folder_a_class", "raw_colours", "partial_patches"]
    return quirks


def _migrated_results(results: Record) -> Record:
    if forecast := results.get("forecast"):  # 0.2 had it at a TPR of 95% alone.
        results["forecast"] = {"caught": 100 - forecast["fpr_at_95_tpr"]} | forecast
    real = [results["ood"][name] for name in real_and_noise(results["sets"], results["config"])[0]]
    results.setdefault("mean_real", {key: fmean(each[key] for each in real) for key in next(iter(real), ())})
    # Up to 0.4, the paper's networks pooled 36×36 images otherwise than the published ones do.
    if "results_version" not in results and results["config"]["model"]["_target_"] in _POOLED_WHOLE:
        sizes = {name: facts.get("shape", [])[:2] for name, facts in results["sets"].items()}
        results["outdated_sets"] = [name for name, size in sizes.items() if size == [36, 36] != sizes[ID]]
    return results


def migrated_checkpoint(checkpoint: Record) -> Record:
    """In 0.2, heads on cached features had a normalisation of 0 and 1. They have none now."""
    state = checkpoint["state_dict"]
    if not any(name.startswith(("member.trunk.", "member.network.")) for name in state):
        for name in [name for name in state if re.fullmatch(r"(member|average)\.(mean|deviation)", name)]:
            del state[name]
    return checkpoint


def fold_without_record(ensemble: Path, name: str, then: Mapping[str, Any], now: Mapping[str, Any]) -> Path | None:
    """0.2 named folds by their position. A calibration fold's rows also depend on the data's keys `then` and `now`."""
    grouped_alike = all(then.get(key) == now.get(key) for key in ("group_by", "find_scenes"))
    is_there = _FOLD_BY_POSITION.fullmatch(name) and (ensemble / name).is_dir()
    return ensemble / name if is_there and (grouped_alike or name.startswith("forecast")) else None


def changed_targets(member: Mapping[str, Any], targets: Collection[str]) -> list[str]:
    """Up to 0.3, a member had no code.json. Its record had one digest for each target, which also covered comments."""
    changed = []
    for target, digest in member.get("own_code", {}).items():
        if target not in targets or target.startswith("__main__."):  # A notebook's was of all that it had defined.
            continue
        whole = source_digest(target, with_comments=True)
        defining_file = source_digests(target, with_comments=True)[:1]  # 0.1 took that alone.
        if digest not in (whole, *defining_file):
            changed.append(target)
    return changed


def known_fault(member: Mapping[str, Any]) -> str | None:
    """A warning, if the release that trained a member may have spoilt it."""
    of_timm = {"oodlo.networks.Timm", "oodlo.networks.EfficientNetLite0"} & member.get("own_code", {}).keys()
    if not (of_timm and member["format"] == 1 and member.get("devices", 1) > 1 and member["device"] == "cuda"):
        return None
    return (
        "An earlier release fine-tuned this network on several GPUs, where timm's BatchNormAct2d lost its "
        "activation. If the network has that layer, delete the ensemble and train it again."
    )
