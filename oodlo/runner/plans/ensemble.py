"""Settings resolved against their data: the partition, and the ensemble's place in the store."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.data.files.lists import read_lines
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.splits import grouped_split, stratified_split
from oodlo.errors import DamagedFileError, OodloError, some_of
from oodlo.method.partition import Parts, kept_classes
from oodlo.networks.architecture import AUTO, Architecture, Pretraining
from oodlo.runner.config.sections import LossSettings
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.backbone_size import resolve_model_spec
from oodlo.runner.plans.identity import ensemble_slug, recipe_identity
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.partitions import listed_classes, named_order, partition_of
from oodlo.runner.store.folders import FORMAT, EnsembleFolder, ensemble_folders, find_ensemble
from oodlo.runner.store.migrations import fold_without_record
from oodlo.system.components import flattened
from oodlo.system.files import json_digest, write_json
from oodlo.system.used_code import UsedCode

_CROSS_ENTROPY = {"name": "cross_entropy", "_target_": "oodlo.method.losses.cross_entropy_loss", "uses_left_out": False}


@dataclass(frozen=True)
class Fold:
    """An ensemble inside its `parent`'s folder, which lacks the `withheld` classes and the rows `set_aside`."""

    parent: "EnsemblePlan"
    name: str  # Its purpose and position.
    withheld: tuple[int, ...] = ()
    set_aside: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class EnsemblePlan:
    """`parts` has the classes that each of the K heads leaves out. A member has one head, or on a shared trunk all.

    Attributes:
        code: a digest of the user's code, if the ensemble was trained again after a change to that.
        reused_with: the user's code as it is now, if the ensemble is reused in spite of a change.
    """

    settings: Settings
    dataset: Dataset
    parts: Parts
    validation_ood: ImageSet | None
    slug: str
    pretraining: Pretraining | None = None
    outliers: ImageSet | None = None
    mixing_images: ImageSet | None = None
    fold: Fold | None = None
    code: str | None = None
    reused_with: UsedCode | None = None

    @property
    def withheld(self) -> tuple[int, ...]:
        return self.fold.withheld if self.fold else ()

    @property
    def has_seen_held_out(self) -> bool:
        """A checkpoint was probably trained on all the training images. Its threshold is set on the test images."""
        checkpoint = self.settings.checkpoint
        return bool(checkpoint.path) and not checkpoint.ensemble and self.dataset.validation_rows is None

    @cached_property
    def unseen_rows(self) -> np.ndarray:
        """The training images that a fold goes without."""
        if self.fold and self.fold.set_aside:
            return np.array(self.fold.set_aside)
        return np.flatnonzero(np.isin(self.dataset.train.targets, self.withheld))

    @cached_property
    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices in `dataset.train` of the images to train on, and of those to validate on."""
        data = self.settings.data
        labels = self.dataset.train.targets
        own = self.dataset.validation_rows
        if own is None:
            training, validation = grouped_split(
                labels, self.dataset.scenes, data.validation_fraction, data.validation_seed
            )
        else:
            training = np.setdiff1d(np.arange(len(labels)), own)
            validation = np.unique(own)
        return training[~np.isin(training, self.unseen_rows)], validation[~np.isin(validation, self.unseen_rows)]

    @cached_property
    def kept(self) -> Parts:
        """The classes of each head's logits."""
        if not self.settings.trains:
            by_member = [[label for label in self.checkpoint_order if label not in part] for part in self.parts]
            return tuple(map(tuple, by_member))
        return tuple(kept_classes((*part, *self.withheld), len(self.dataset.classes)) for part in self.parts)

    @cached_property
    def checkpoint_order(self) -> list[int]:
        """The class of each logit of a checkpoint that has them all."""
        order = self.settings.checkpoint.classes
        if order is None and self.pretraining and not self.settings.checkpoint.ensemble:
            order = named_order(self.pretraining.labels or (), self.dataset.classes)
        if order is None:
            return list(range(len(self.dataset.classes)))
        order = [*sorted(self.dataset.classes)] if order == "alphabetical" else order
        (numbers,) = listed_classes([order], self.dataset, "checkpoint.classes")
        if sorted(numbers) != list(range(len(self.dataset.classes))):
            raise OodloError("checkpoint.classes must list each of the data's classes once, in the logits' order.")
        return numbers

    @cached_property
    def architecture(self) -> Architecture:
        model = self.settings.model
        if self.pretraining:
            model = resolve_model_spec(self.settings, self.pretraining, self.dataset)
        return Architecture(
            model=model,
            image_shape=self.dataset.train.shape,
            extra_outputs=self.settings.loss.extra_outputs,
            turns=self.settings.turns.outputs,
            feature_layer=self.settings.scoring.feature_layer or AUTO,
            **dict(self.settings.trunk),
        )

    @cached_property
    def prompts(self) -> tuple[list[str], list[str]]:
        """For a zero-shot classifier: those of the classes, and those of NegLabel's candidate words."""
        options = self.settings.model.options
        template = str(options["prompt"])
        if template.count("{}") != 1:
            raise OodloError(f"model.prompt needs one {{}} for the class's name, which '{template}' lacks.")
        names = _words(options["class_names"], self.settings) or list(self.dataset.classes)
        if len(names) != len(self.dataset.classes):
            raise OodloError(f"model.class_names needs a name for each of these: {some_of(self.dataset.classes)}.")
        if codes := [name for name in names if re.fullmatch(r"n?[\d\W_]+", name)]:
            raise OodloError(
                f"A prompt needs a real name, and these classes have numbers or WordNet ids: {some_of(codes)}. Give "
                "names in their order, as model.class_names=[cat,dog] or as a file with one on each line."
            )
        candidates = [word for word in dict.fromkeys(_words(options["negatives"], self.settings)) if word not in names]
        known, others = ([template.replace("{}", _as_words(word)) for word in each] for each in (names, candidates))
        return known, others

    def heads(self, member: int) -> Parts:
        """The entries of `kept` that belong to one member."""
        return self.kept if self.settings.trunk.shared else self.kept[member : member + 1]

    def known(self, member: int) -> tuple[int, ...]:
        """The classes that some head of a member keeps."""
        return tuple(sorted(set().union(*self.heads(member))))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Everything that decides the weights. A change to how this is made needs a migration."""
        outside = self.validation_ood
        identity: dict[str, Any] = recipe_identity(self.settings) | {
            "training_images": self.dataset.train.fingerprint,
            "validation_ood_images": (outside and outside.fingerprint) if self.settings.trains else None,
        }
        if self.pretraining:  # Weights and outliers count by their content, wherever they lie.
            identity["model"] = self.architecture.model.plain(exclude={"name"}) | {
                "pretraining": self.pretraining.identity
            }
        data = self.settings.data
        usual = stratified_split(self.dataset.train.targets, data.validation_fraction, data.validation_seed)
        if not np.array_equal(self.split[1], usual[1]):
            identity["validation_images"] = json_digest(self.split[1].tolist())
        if self.fold:
            identity["training_rows"] = json_digest(self.split[0].tolist())
        if self.code:
            identity["code"] = self.code
        if self.settings.is_zero_shot:
            identity["prompts"] = json_digest(self.prompts)
        if self.mixing_images:
            identity["augmentation"] |= {"path": self.mixing_images.fingerprint}
        if self.outliers:
            identity["outliers"] |= {"path": self.outliers.fingerprint}
        return identity if self.settings.plain_pool else identity | {"parts": [list(part) for part in self.parts]}

    @cached_property
    def folder(self) -> EnsembleFolder:
        if self.fold is None:
            return find_ensemble(self.settings.paths.runs / "ensembles", self.slug, self.identity)
        parent = self.fold.parent.folder
        with suppress(FileNotFoundError, DamagedFileError):
            then = parent.record()["config"]["data"]
            if path := fold_without_record(parent.path, self.fold.name, then, self.settings.data.options):
                return EnsembleFolder(path)
        return find_ensemble(parent.path, self.slug, self.identity)

    def register(self) -> None:
        """Enter the ensemble in the store, so that `oodlo status` knows of its missing members."""
        config = self.settings.plain()
        with suppress(FileNotFoundError, DamagedFileError):
            if self.folder.member_count() >= self.settings.member_count:
                return
            config = self.folder.record()["config"]  # It has the quirks of the first members.
        record = {
            "format": FORMAT,
            "identity": self.identity,
            "members": self.settings.member_count,
            "classes": list(self.dataset.classes),
            "image_shape": self.dataset.train.shape,
            "git": self.settings.git,
            "config": config,
        }
        write_json(self.folder.record_path, record)

    def finished_members(self) -> list[dict[str, Any]]:
        """Every member's record. It is an error if one is not finished."""
        try:
            records = [self.folder.member(index).record() for index in range(self.settings.member_count)]
        except DamagedFileError as error:
            raise DamagedFileError(f"{error} Run `oodlo train` with the same overrides to replace it.") from error
        if unfinished := [f"member-{index}" for index, record in enumerate(records) if record is None]:
            raise OodloError(
                f"The {'fold' if self.fold else 'ensemble'} {self.folder.path} is unfinished. "
                f"Not trained yet: {', '.join(unfinished)}. Run `oodlo train` or `oodlo run` with the same "
                f"overrides first.{self._nearest_hint()}"
            )
        return [record for record in records if record]

    def _nearest_hint(self) -> str:
        """A forgotten override is the usual reason for an ensemble that does not exist."""
        if self.fold or self.folder.record_path.exists():
            return ""
        ours = dict(flattened(self.identity))
        differences = []
        for folder in ensemble_folders(self.settings.paths.runs):
            with suppress(OodloError):
                theirs = dict(flattened(folder.record()["identity"]))
                keys = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
                differences.append((len(keys), folder.path.name, keys))
        if not differences:
            return ""
        _, name, keys = min(differences)
        hint = " To score in another precision, use scoring.precision." if "trainer.precision" in keys else ""
        return f" The nearest stored ensemble, {name}, differs in: {', '.join(keys)}.{hint}"


def _as_words(name: str) -> str:
    """Folders are named `SeaLake`, `soy-milk` or `soy_milk`, of which a tokenizer makes one unknown word."""
    return re.sub(r"[_-]+|(?<=[a-z]{2})(?=[A-Z])", " ", name)


def _words(given: str | list[Any] | None, settings: Settings) -> list[str]:
    """A list as it is, or the lines of a file."""
    lines = read_lines(Path(given), settings.files.encoding) if isinstance(given, str) else map(str, given or ())
    return [line.strip() for line in lines if line.strip()]


def plan_as_read(settings: Settings, loader: SetLoader) -> EnsemblePlan:
    dataset = loader.dataset(settings)
    pretraining = loader.pretraining(settings)
    asked = settings.loss
    settings = fitted_to_classes(settings, len(dataset.classes))
    is_own = not asked.target.startswith("oodlo.")
    is_named_paper = settings.name and asked.name == "margin_entropy"
    if settings.loss != asked and (asked.is_typed or is_own or is_named_paper):
        raise OodloError(
            f"With {len(dataset.classes)} classes none can be left out, so loss={asked.name} would get no OOD image. "
            "Give it some as outliers.path, or train plain networks with split=plain and no `loss`. If a loss of your "
            "own needs none, add +loss.uses_left_out=false."
        )
    settings.check_trunk(len(dataset.classes), has_backbone=pretraining is not None)
    shape = dataset.train.shape
    if pretraining and shape.channels not in (1, 3):
        raise OodloError(
            f"A backbone takes grey or RGB images, and these have {shape.channels} channels. Use model=small."
        )
    if settings.turns.outputs and shape.height != shape.width:
        raise OodloError(
            f"turns={settings.turns.outputs} needs square images, and these are {shape.height}×{shape.width}. "
            "Give data.image_size one number, or choose turns=none."
        )
    if pretraining:
        resolve_model_spec(settings, pretraining, dataset, say=loader.warn_once)
    parts = partition_of(settings.split, dataset)
    name = settings.ood.validation
    validation_ood = None
    if name is not None:
        validation_ood = loader.ood_sets(settings, [name])[name].at_most(settings.selection.max_ood_images)
    return EnsemblePlan(
        settings,
        dataset,
        parts,
        validation_ood,
        ensemble_slug(settings),
        pretraining,
        loader.outliers(settings),
        loader.mixing_images(settings),
    )


def fitted_to_classes(settings: Settings, class_count: int) -> Settings:
    """A K that the user has not set shrinks to the number of classes. With fewer than three, none is left out."""
    split = settings.split
    if not (split.k_is_default and split.method in ("random", "groups") and class_count < split.k):
        return settings
    if class_count >= 3:
        return settings.model_copy(update={"split": split.model_copy(update={"k": class_count})})
    changes = {"method": "plain", "groups": None, "k": 1 if class_count == 1 else split.k}
    loss = settings.loss
    if loss.uses_left_out and not settings.outliers.path:
        loss = LossSettings.model_validate(_CROSS_ENTROPY)
    return settings.model_copy(update={"split": split.model_copy(update=changes), "loss": loss})
