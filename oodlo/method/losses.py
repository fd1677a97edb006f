"""Equation 1, the losses that the paper's ablation sets against it, and the field's other losses of logits.

Each takes `id_logits` (N, C), `labels` (N,) and `ood_logits` (M, C), and returns a scalar.
"""

from math import log

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.errors import OodloError
from oodlo.method.scores import entropy


def margin_entropy_loss(
    id_logits: Tensor, labels: Tensor, ood_logits: Tensor, margin: float = 0.4, beta: float = 0.2
) -> Tensor:
    """Equation 1: `CE(id) + β · max(m + mean H(id) − mean H(ood), 0)`, in nats.

    The hinge acts on the batch means, not on single images.

    Lower is better. See Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes, from 0 to C − 1.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
        margin: m, by how much the mean OOD entropy should exceed the mean ID entropy.
        beta: β, the weight of the margin term.

    Examples:
        >>> import torch, oodlo
        >>> sure, unsure = torch.tensor([[9.0, 0.0]]), torch.zeros(1, 2)
        >>> round(oodlo.margin_entropy_loss(sure, torch.tensor([0]), unsure).item(), 2)
        0.0
        >>> round(oodlo.margin_entropy_loss(sure, torch.tensor([0]), sure).item(), 2)
        0.08
    """
    _check_not_negative(margin=margin, beta=beta)
    hinge = F.relu(margin - _entropy_gap(id_logits, ood_logits))
    return F.cross_entropy(_widened(id_logits), labels) + beta * hinge


def margin_each_loss(
    id_logits: Tensor, labels: Tensor, ood_logits: Tensor, margin: float = 0.9, beta: float = 0.5
) -> Tensor:
    """`CE(id) + β · mean(max(m · log C + mean H(id) − H(ood), 0))`: Equation 1 with a hinge on each OOD image.

    The margin m is a share of the largest entropy, so that one value suits any number of classes.

    Lower is better. It is our own variant of Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
        margin: m.
        beta: β, the weight of the margin term.
    """
    _check_not_negative(margin=margin, beta=beta)
    gaps = entropy(_widened(ood_logits)) - entropy(_widened(id_logits)).mean()
    return F.cross_entropy(_widened(id_logits), labels) + beta * F.relu(margin * log(id_logits.shape[1]) - gaps).mean()


def max_entropy_diff_loss(id_logits: Tensor, labels: Tensor, ood_logits: Tensor, beta: float = 0.2) -> Tensor:
    """`CE(id) + β · (mean H(id) − mean H(ood))`: Equation 1 without its hinge and margin.

    Lower is better. See the ablation of Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
        beta: β, the weight of the entropies.
    """
    _check_not_negative(beta=beta)
    return F.cross_entropy(_widened(id_logits), labels) - beta * _entropy_gap(id_logits, ood_logits)


def uniform_loss(id_logits: Tensor, labels: Tensor, ood_logits: Tensor, beta: float = 0.5) -> Tensor:
    """`CE(id) + β · mean(−log softmax(ood))`, which pulls each OOD image towards equal probabilities.

    Lower is better. See Outlier Exposure (Hendrycks et al., 2019), https://arxiv.org/abs/1812.04606.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
        beta: β, the weight of the OOD term.
    """
    _check_not_negative(beta=beta)
    return F.cross_entropy(_widened(id_logits), labels) - beta * _widened(ood_logits).log_softmax(dim=1).mean()


def energy_loss(
    id_logits: Tensor,
    labels: Tensor,
    ood_logits: Tensor,
    margin_in: float = -25.0,
    margin_out: float = -7.0,
    beta: float = 0.1,
) -> Tensor:
    """`CE(id) + β · (mean max(E(id) − m_in, 0)² + mean max(m_out − E(ood), 0)²)`, with `E = −logsumexp(logits)`.

    Lower is better. See Liu et al. (2020), https://arxiv.org/abs/2010.03759.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
        margin_in: m_in, which the ID images' energy should stay below.
        margin_out: m_out, which the OOD images' energy should stay above.
        beta: β, the weight of the two hinges.
    """
    _check_not_negative(beta=beta)
    inside = F.relu(-_widened(id_logits).logsumexp(dim=1) - margin_in).square().mean()
    outside = F.relu(margin_out + _widened(ood_logits).logsumexp(dim=1)).square().mean()
    return F.cross_entropy(_widened(id_logits), labels) + beta * (inside + outside)


def extra_class_loss(id_logits: Tensor, labels: Tensor, ood_logits: Tensor) -> Tensor:
    """`CE` over all N + M images, with the last logit as the OOD label.

    Lower is better. It is SFX in the ablation of Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) logits of the images that count as out-of-distribution.
    """
    extra = labels.new_full((len(ood_logits),), ood_logits.shape[1] - 1)
    return F.cross_entropy(_widened(torch.cat([id_logits, ood_logits])), torch.cat([labels, extra]))


def cross_entropy_loss(id_logits: Tensor, labels: Tensor, ood_logits: Tensor) -> Tensor:
    """`CE(id) = mean(−log softmax(id)[label])` alone.

    Lower is better. It is the baseline of Vyas et al. (2018), https://arxiv.org/abs/1809.03576.

    Args:
        id_logits: (N, C) logits of in-distribution images.
        labels: (N,) their classes.
        ood_logits: (M, C) is not read.
    """
    return F.cross_entropy(_widened(id_logits), labels)


def _entropy_gap(id_logits: Tensor, ood_logits: Tensor) -> Tensor:
    shapes = f"{tuple(id_logits.shape)} and {tuple(ood_logits.shape)}"
    if id_logits.ndim != 2 or id_logits.shape[1:] != ood_logits.shape[1:]:
        raise OodloError(f"ID and OOD logits must have the shapes (N, C) and (M, C), not {shapes}.")
    if not len(id_logits) or not len(ood_logits):
        raise OodloError(f"The loss needs at least one ID and one OOD image, but got the shapes {shapes}.")
    return entropy(_widened(ood_logits)).mean() - entropy(_widened(id_logits)).mean()


def _widened(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def _check_not_negative(**values: float) -> None:
    for name, value in values.items():
        if not value >= 0:
            raise OodloError(f"The loss's {name} must be 0 or more, not {value}.")
