"""Lightning's base classes, for a Trainer of either `pytorch_lightning` or `lightning.pytorch`.

The two packages are copies, and each refuses the other's classes. Where both are installed, ours derive from both.
"""

import inspect
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pytorch_lightning

__all__ = ["Callback", "LightningDataModule", "LightningModule"]


class _Hook:
    """A method as the package of the instance's Trainer has it. A Trainer would take the other's for an override."""

    def __init__(self, usual: Any, other: Any) -> None:
        self._usual = usual
        self._other = other

    def __get__(self, instance: Any, owner: type) -> Any:
        state = getattr(instance, "__dict__", {})
        trainer = state.get("_trainer") or state.get("trainer")
        is_other = trainer and not isinstance(trainer, pytorch_lightning.Trainer)
        return (self._other if is_other else self._usual).__get__(instance, owner)


def _base(name: str) -> type:
    usual = getattr(pytorch_lightning, name)
    with suppress(ImportError):
        other = getattr(import_module("lightning.pytorch"), name)
        methods = inspect.getmembers(usual, inspect.isfunction)
        hooks = {
            key: _Hook(each, getattr(other, key)) for key, each in methods if key[0] != "_" and hasattr(other, key)
        }
        return type(name, (usual, other), hooks | {"__module__": __name__})
    return usual


if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
else:
    Callback = _base("Callback")
    LightningDataModule = _base("LightningDataModule")
    LightningModule = _base("LightningModule")
