"""What all typed settings are built from."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from oodlo.files import expanded

Folder = Annotated[Path, AfterValidator(lambda path: expanded(path).absolute())]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def plain(self, **options: Any) -> dict[str, Any]:
        """The section as JSON data, with the keys of a config."""
        return self.model_dump(mode="json", by_alias=True, **options)


class Component(Section):
    """A function or class. Keys that are not declared fields are its keyword arguments."""

    model_config = ConfigDict(extra="allow")

    name: Name = "custom"
    target: str = Field(alias="_target_")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})
