"""From a plan to what the pipeline takes: its options, its encoder and its trained ensemble. It needs no Lightning."""

from collections.abc import Sequence

import torch

from oodlo.data.augmentation import Augmentation, EachImage
from oodlo.detectors.factory import build_detector
from oodlo.features.encoder import Encoder
from oodlo.features.on_pixels import ReadOptions
from oodlo.features.output_cache import OutputCache
from oodlo.features.outputs import Patches
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.networks.assembly import build_backbone
from oodlo.networks.frozen_trunk import BACKBONE, StageVectors
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.identity import replicate
from oodlo.runner.plans.pretraining import pretrained_state
from oodlo.system.components import bind, refusing
from oodlo.system.compute import choose_compute
from oodlo.system.devices import choose_device
from oodlo.training.batches import Seeds, Stream


def read_options(settings: Settings, precision: str, rank: int = 0) -> ReadOptions:
    """For the process of this rank."""
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
    if device.type == "cuda":  # Or every process would pin its memory through GPU 0.
        torch.cuda.set_device(device)
    reads = build_detector(settings.detector.candidates(settings.tuning)[0]).reads
    return ReadOptions(
        compute=choose_compute(device, precision),
        cache=settings.paths.cache,
        batch_size=settings.scoring.batch,
        fills_device=settings.scoring.batch_size is None,
        workers=settings.files.workers,
        show_progress=settings.trainer.enable_progress_bar,
        patches=next((kind for kind in reads if isinstance(kind, Patches)), Patches(())),
    )


def member_seeds(settings: Settings, member: int) -> Seeds:
    return Seeds(settings.seed, member, replicate(settings))


def build_augmentation(ensemble: EnsemblePlan) -> Augmentation:
    settings = ensemble.settings
    chosen = settings.augmentation
    offered: dict[str, object] = {
        "crop_padding": settings.data.crop_padding,
        "flip": settings.data.flip,
        "size": ensemble.dataset.train.shape[:2],
    }
    if ensemble.mixing_images:
        offered["images"] = ensemble.mixing_images.images
    with refusing("augmentation"):
        made = bind(chosen.target, chosen.options, "augmentation", offered=offered)()
    return made if isinstance(made, Augmentation) else EachImage([made])


def encoder_of(ensemble: EnsemblePlan) -> Encoder | None:
    """That of a frozen trunk and its folds. Once the trunk is stored, the weights' source is no longer needed."""
    settings = ensemble.settings
    pretraining = ensemble.pretraining
    if not (pretraining and settings.trunk.trains_on_features):
        return None
    member = (ensemble.fold.parent if ensemble.fold else ensemble).folder.member(0)

    def build() -> StageVectors:
        is_stored = member.is_done()
        state = None
        if pretraining.sha256 and not is_stored:
            state = pretrained_state(settings.model, pretraining, settings.download.enabled)
        member_seeds(settings, 0).seed_torch(Stream.WEIGHTS)
        backbone = build_backbone(ensemble.architecture, state)
        if is_stored:
            stored = {name: each for name, each in member.weights().items() if name.startswith(BACKBONE)}
            backbone.load_state_dict({name.removeprefix(BACKBONE): each for name, each in stored.items()})
        return backbone

    statistics = list(pretraining.inputs.mean), list(pretraining.inputs.deviation)
    return Encoder(ensemble.architecture, statistics, build, pretraining.sha256, settings.paths.cache)


def stored_ensemble(ensemble: EnsemblePlan, encoder: Encoder | None = None) -> TrainedEnsemble:
    """It is an error if a member is not finished."""
    members = []
    for index, record in enumerate(ensemble.finished_members()):
        weights = ensemble.folder.member(index).weights
        members.append(TrainedMember(ensemble.heads(index), record["weights_sha256"], weights))
    return trained_ensemble(ensemble, members, encoder or encoder_of(ensemble))


def output_cache(ensemble: EnsemblePlan) -> OutputCache:
    """Of a finished ensemble of the store."""
    return OutputCache(stored_ensemble(ensemble), read_options(ensemble.settings, ensemble.settings.scoring.precision))


def trained_ensemble(
    ensemble: EnsemblePlan, members: Sequence[TrainedMember], encoder: Encoder | None
) -> TrainedEnsemble:
    training, held_out = ensemble.split
    return TrainedEnsemble(
        architecture=ensemble.architecture,
        members=members,
        dataset=ensemble.dataset,
        training_rows=training,
        held_out_rows=held_out,
        left_out=ensemble.parts,
        unseen_rows=ensemble.unseen_rows,
        name=ensemble.folder.path.name,
        backbone=ensemble.pretraining.provenance if ensemble.pretraining else None,
        encoder=encoder,
        has_seen_held_out=ensemble.has_seen_held_out,
    )
