"""Where data lives, and how to read it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from oodlo.data.images import Dataset
from oodlo.data.input_size import Inputs
from oodlo.errors import OodloError

OUTPUT_MARK = ".oodlo"

# Ways of reading that stored ensembles were trained with, and so must keep. No new command has any.
Quirk = Literal[
    "flat_folders",  # The top folders are the classes, validation folders are passed over, and splits ignore copies.
    "every_folder_a_class",  # Defects and masks are learnt, and nested folders are seldom in doubt.
    "loose_splits",  # Parts that look alike count as copies, and a validation image may be of a training image's group.
    "raw_colours",  # Colour profiles are ignored.
    "partial_patches",  # A size is not rounded up to whole patches.
    "default_inputs",  # A backbone always crops, has its default tag's normalisation, and keeps a fixed size.
]


@dataclass(frozen=True)
class DataRoot:
    """The first argument of every `data._target_`: the config's `paths`, `download` and `files`."""

    path: Path
    cache: Path
    download: bool = True
    mirror: str | None = None
    skip_unreadable: bool = False
    list_root: Path | None = None
    array_layout: str = "auto"
    read_only: bool = False  # Then what must be unpacked goes to the cache.
    inputs: Inputs | None = None  # What the network's weights expect, if it has any.
    encoding: str | None = None
    max_unpacked_gb: float | None = None
    max_decoded_gb: float = 20.0
    workers: int | None = None
    defects: bool = False
    quirks: Collection[Quirk] = ()
    folder_reader: Callable[..., Dataset] | None = None  # It takes the place of that of `data=folder`.
    in_memory: Any = field(default=None, repr=False)  # A `Layout` that takes the place of `data.root`.
    outputs: tuple[Path, ...] = ()  # The folders that oodlo writes to.

    @property
    def learns_every_folder(self) -> bool:
        return "every_folder_a_class" in self.quirks

    def mark_outputs_under(self, folder: Path) -> None:
        """So that what we write among the user's images is never taken for a class."""
        for output in self.outputs:
            if output.resolve() == folder.resolve():
                raise OodloError(
                    f"{output} is data.root, and oodlo would write its results there. Set paths.runs to another folder."
                )
            if output.resolve().is_relative_to(folder.resolve()) and not self.read_only:
                output.mkdir(parents=True, exist_ok=True)
                (output / OUTPUT_MARK).touch()
