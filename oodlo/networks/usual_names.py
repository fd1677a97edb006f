"""The names of tensors in the field's usual CIFAR networks: those of ODIN, DICE, Outlier Exposure and YU1ut's port."""

import re
from collections.abc import Mapping

_IN_A_BLOCK = re.compile(r"block(\d)\.layer\.(\d+)\.(\w+)")


def renamed(key: str, modules: Mapping[str, str], in_block: Mapping[str, str]) -> str:
    """`modules` has our name for each of theirs, and `in_block` a template of `{block}` and `{layer}` for each part."""
    module, _, tensor = key.rpartition(".")
    found = _IN_A_BLOCK.fullmatch(module)
    if found and found[3] in in_block:
        return f"{in_block[found[3]].format(block=found[1], layer=found[2])}.{tensor}"
    return f"{modules[module]}.{tensor}" if module in modules else key
