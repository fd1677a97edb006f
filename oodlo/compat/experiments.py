"""`experiment=NAME_cpu`, the older spelling of `experiment=NAME size=cpu`."""

from functools import cache
from pathlib import Path

import yaml
from hydra.core.config_store import ConfigStore


@cache
def register_cpu_names(built_in: Path) -> None:
    """As configs, so that they also work in a user's defaults list."""
    for name, sweep in yaml.safe_load((built_in / "size/cpu.yaml").read_bytes())["size"]["sweeps"].items():
        data = [f"/budget/cpu/{sweep['data']}", {"override /data": sweep["data"]}] if "data" in sweep else []
        node = {"defaults": [name, "/size/cpu", *data]}
        ConfigStore.instance().store(f"{name}_cpu", node, group="experiment", package="_global_", provider="oodlo")
