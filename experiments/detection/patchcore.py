"""anomalib's PatchCore on a preset's pixels and split: `python -m experiments.detection.patchcore FOLDER [PRESET]`.

It needs an environment with both anomalib and oodlo.
"""

import sys
import time

import numpy as np
import torch
from anomalib.models.components import SparseRandomProjection
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from torchvision.transforms.functional import normalize

import oodlo
from experiments.commands import row
from experiments.timing.contenders import settings_for
from oodlo.data.augmentation import to_float
from oodlo.detectors.patches import farthest_points
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble

CORESET_SHARE = 0.01


@torch.no_grad()
def main(folder: str, preset: str = "defects") -> None:
    ensemble = plan_ensemble(settings_for("data=folder", f"data.root={folder}", f"preset={preset}"), SetLoader())
    dataset = ensemble.dataset
    model = PatchcoreModel(["layer2", "layer3"], "resnet50.a1_in1k")
    torch.manual_seed(0)

    def batches(images: np.ndarray) -> tuple[torch.Tensor, ...]:
        return normalize(to_float(torch.tensor(images)), [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]).split(8)

    def scores(images: np.ndarray) -> np.ndarray:
        return -torch.cat([model(batch).pred_score.flatten() for batch in batches(images)]).numpy()

    for batch in batches(dataset.train.images[ensemble.split[0]]):
        model.train()(batch)
    # anomalib's own choice of the coreset, by a search that takes minutes on a CPU where its own takes an hour.
    patches = torch.vstack(model.embedding_store)
    model.embedding_store.clear()
    projected = SparseRandomProjection(eps=0.9).fit(patches).transform(patches)
    model.memory_bank = patches[farthest_points(projected, int(CORESET_SHARE * len(patches)))]
    del patches, projected
    model.eval()
    started = time.process_time()
    good = scores(dataset.test.images[:])
    seconds = (time.process_time() - started) / len(good)
    auroc = oodlo.ood_metrics(good, np.concatenate([scores(each.images[:]) for each in dataset.ood.values()]))["auroc"]
    size = sum(tensor.nbytes for tensor in model.state_dict().values()) / 1e6
    row("PatchCore", f"{auroc:.1f}", f"{seconds:.2f}", f"{size:.0f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
