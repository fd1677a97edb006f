"""The image sets of an evaluation, and the role that each plays in it. This needs no torch."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from oodlo.data.images import ImageSet

ID = "id"  # The name of the in-distribution test set, wherever sets are stored by name.
NOISES = ("uniform", "gaussian", "blank")


class Role(Enum):
    IN_DISTRIBUTION = auto()  # Labelled images of the known classes, which every OOD set is held against.
    SHIFTED = auto()  # Labelled images of the known classes under covariate shift.
    OOD = auto()
    VALIDATION_OOD = auto()  # It has helped to choose epochs or settings, and so is in no mean.


_STORED = {Role.VALIDATION_OOD: "validation", Role.SHIFTED: "shifted"}


@dataclass(frozen=True)
class EvaluationSet:
    images: ImageSet
    role: Role

    @property
    def facts(self) -> dict[str, Any]:
        """What results.json says of it."""
        return {
            "role": _STORED.get(self.role, "test"),
            "images": len(self.images),
            "shape": list(self.images.shape),
            "fingerprint": self.images.fingerprint,
        }


def stored_role(name: str, facts: Mapping[str, Any]) -> Role:
    """The role of a set of which `facts` were stored."""
    if name == ID:
        return Role.IN_DISTRIBUTION
    return next((role for role, word in _STORED.items() if word == facts["role"]), Role.OOD)


def named(sets: Mapping[str, EvaluationSet], role: Role) -> list[str]:
    return [name for name, each in sets.items() if each.role is role]


def real_and_noise(sets: Mapping[str, Any], config: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """The test OOD sets. Noise is far easier or harder than real images, so no headline averages the two."""
    tested = [name for name, facts in sets.items() if stored_role(name, facts) is Role.OOD]
    noise = [name for name in tested if name in NOISES and name not in config["ood"]["sets"]]
    return [name for name in tested if name not in noise], noise
