"""The trained members as one LightningModule: Algorithm 2."""

from collections.abc import Collection, Iterable
from typing import Any, cast

import torch
from torch import Tensor, nn

from oodlo.detectors.base import BaseDetector, score_batch, votes_of
from oodlo.detectors.paper import Paper
from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import OutputKind, Outputs, read_outputs
from oodlo.system.compute import Compute
from oodlo.training.collector import images_of
from oodlo.training.module import LeaveOutModule, compute_of
from oodlo.training.namespaces import LightningModule


class LeaveOutEnsemble(LightningModule):
    """Trained members as one classifier and one OOD score. Test it with an `OODEvaluation` among the callbacks.

    A batch is float images, or `(images, labels)` with the classes' own numbers as the labels.

    Args:
        members: trained `LeaveOutModule`s.
        detector: what scores the images. By default that is the callback in `test` and `validate`, and Algorithm 2
            with the paper's ε and T in `predict` and `judge`.

    Examples:
        >>> import oodlo, torch
        >>> images = torch.rand(60, 4)
        >>> train_set = torch.utils.data.TensorDataset(images, torch.arange(60) % 4)
        >>> parts = [oodlo.LeaveOutDataModule(train_set, left_out) for left_out in oodlo.partition(4, k=2)]
        >>> members = [oodlo.LeaveOutModule(torch.nn.Linear(4, 2), data.kept) for data in parts]  # Then fit each.
        >>> sorted(oodlo.LeaveOutEnsemble(members).judge(images))
        ['classes', 'confidences', 'scores']
    """

    logit_classes = None  # Its steps return the classes' own numbers.

    def __init__(self, members: Iterable[LeaveOutModule], *, detector: BaseDetector | None = None) -> None:
        super().__init__()
        self.detector = detector
        self.members = nn.ModuleList(_checked(members))
        self._extractors: list[FeatureExtractor] | None = None  # They last as long as one of the Trainer's loops.

    def forward(self, images: Tensor) -> Tensor:
        """(N, classes): the mean of the members' softmax vectors, with zeros for the classes that one leaves out."""
        return votes_of(self._outputs(images, ())).to(images.device, torch.float32)

    def judge(self, images: Tensor) -> dict[str, Tensor]:
        """The predicted `classes`, their `confidences`, and the float64 `scores`. Higher means more in-distribution.

        Args:
            images: a float batch, as the members take it.
        """
        detector = self.detector or Paper()
        return score_batch(detector, self._outputs(images, detector.reads))

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        if self.detector:
            return self.judge(images_of(batch))
        return self._outputs(images_of(batch), ())  # `OODEvaluation` scores them as its own arguments say.

    validation_step = test_step

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        return self.judge(images_of(batch))

    def setup(self, stage: str) -> None:
        self._extractors = []

    def teardown(self, stage: str) -> None:
        self._extractors = None

    def _outputs(self, images: Tensor, expected: Collection[OutputKind]) -> Outputs:
        is_in_loop = self._trainer and self._trainer.state.status == "running"  # A loop that fails has no teardown.
        if self._extractors is None or not is_in_loop:
            return read_outputs(self._new_extractors(images, Compute(self.device, "32-true")), images, expected)
        if not self._extractors:
            self._extractors = self._new_extractors(images, compute_of(self))
        return read_outputs(self._extractors, images, expected)

    def _new_extractors(self, images: Tensor, compute: Compute) -> list[FeatureExtractor]:
        return [cast(LeaveOutModule, member).extractor(images, compute) for member in self.members]


def _checked(members: Any) -> list[LeaveOutModule]:
    listed = list(members) if isinstance(members, Iterable) else []
    if not listed or not all(isinstance(member, LeaveOutModule) for member in listed):
        raise OodloError(
            "LeaveOutEnsemble takes a list of one or more LeaveOutModules. "
            "Wrap a trained network as oodlo.LeaveOutModule(network, kept)."
        )
    owners: dict[int, LeaveOutModule] = {}
    for member in listed:
        for part in _learning_parts(member.network):
            owner = owners.setdefault(id(part), member)
            if owner is not member and (owner.has_trained or member.has_trained or owner.network is member.network):
                raise OodloError(
                    "Several members share the very same network or layers, so each has overwritten the last. Build "
                    "one for each, as with copy.deepcopy, or freeze what they share and keep it in eval mode."
                )
    return listed


def _learning_parts(network: nn.Module) -> list[object]:
    norms = [each for each in network.modules() if each.training and getattr(each, "track_running_stats", False)]
    return [network, *norms, *(weights for weights in network.parameters() if weights.requires_grad)]
