"""Scores to metrics with torchmetrics, on any number of devices."""

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_roc
from torchmetrics.utilities import dim_zero_cat

from oodlo.method.metrics import METRICS, as_scores, metrics_from_counts, score_ranks


class SetScores(Metric):
    """The exact scores of one image set, and whether each image was classified rightly (NaN if unknown)."""

    rows: list[Tensor]
    full_state_update = False

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(self, scores: Tensor, correct: Tensor | None = None) -> None:
        scores = scores.detach().to(self.device).double()
        marks = torch.full_like(scores, torch.nan) if correct is None else correct.to(self.device).double()
        self.rows.append(torch.stack([scores, marks], dim=1))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows).reshape(-1, 2)


def roc_metrics(id_scores: np.ndarray, ood_scores: np.ndarray) -> dict[str, float]:
    """What `ood_metrics` gives, read off torchmetrics' ROC curve."""
    id_ranks, ood_ranks, count = score_ranks(as_scores(id_scores, "ID"), as_scores(ood_scores, "OOD"))
    # As ranks: torchmetrics puts scores outside [0, 1] through a sigmoid, which merges large ones.
    ranks = torch.from_numpy(1 - np.concatenate([id_ranks, ood_ranks]) / count)
    fpr, tpr, _ = binary_roc(ranks, (torch.arange(len(ranks)) < len(id_ranks)).long())
    # Its rates are float32. Back in whole images, a rate of exactly 95% stays exactly that.
    counts = ((rate.double() * len(own)).round().diff().numpy() for rate, own in ((tpr, id_ranks), (fpr, ood_ranks)))
    return dict(zip(METRICS, metrics_from_counts(*counts).tolist(), strict=True))
