"""CLIP or SigLIP as an ordinary classifier, whose last layer is the embeddings of the classes' prompts."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.architecture import Pretraining
from oodlo.networks.features import FinalLayer
from oodlo.networks.from_transformers import Transformers, fetch_file, library, quiet

_TEXT_BATCH = 256
# NegLabel keeps this share of the candidates: those whose cosines to the classes have the lowest such quantile.
_NEGATIVE_SHARE = 0.15
_NEGATIVE_QUANTILE = 0.95


class ZeroShot(Transformers):
    """`logit = scale · cos(image, prompt) + bias`, as the model itself has it. It holds no text tower.

    Args:
        channels: of the images.
        outputs: the number of classes.
        architecture: as for `Transformers`.
        config: likewise.
        size: likewise.
        interpolation: likewise.
        projection: the width that CLIP projects the pooled vector to. SigLIP has none.
        revision: is not read here.

    Attributes:
        negatives: (M, D) the embeddings of NegLabel's words.
    """

    negatives: Tensor

    def __init__(
        self,
        channels: int,
        outputs: int,
        architecture: str,
        config: Mapping[str, Any],
        size: Sequence[int],
        interpolation: str,
        projection: int | None = None,
        revision: None = None,
    ) -> None:
        super().__init__(channels, outputs, architecture, config, size, interpolation)
        width = projection or self.body.width
        self.add_module("1", _UnitEmbedding(self.body.width, projection))
        self.add_module("2", FinalLayer(width, outputs))
        self.register_buffer("negatives", torch.zeros(0, width))
        self.register_load_state_dict_pre_hook(_make_room_for_negatives)

    @classmethod
    def describe(
        cls, may_download: bool, architecture: str, revision: str | None = None, **_: Any
    ) -> Pretraining | None:
        described = super().describe(may_download, architecture, revision)
        path = described and fetch_file(architecture, "config.json", described.revision, may_download)
        if not (described and path):
            return None
        whole = json.loads(path.read_bytes())
        if whole.get("model_type") not in ("clip", "siglip"):
            raise OodloError(f"{architecture} has no text tower. Name a CLIP or a SigLIP as model.architecture.")
        projection = whole.get("projection_dim", 512) if whole["model_type"] == "clip" else None
        return described.model_copy(update={"options": described.options | {"projection": projection}})

    @torch.no_grad()
    def learn_prompts(
        self, source: Pretraining, prompts: Sequence[str], candidates: Sequence[str], may_download: bool
    ) -> None:
        """Fill all that follows the vision tower from the whole model. `candidates` are prompts for NegLabel."""
        options = {"revision": source.revision, "local_files_only": not may_download, "trust_remote_code": False}
        try:
            with quiet():
                model = library().AutoModel.from_pretrained(source.name, dtype=torch.float32, **options).eval()
                tokenizer = library().AutoTokenizer.from_pretrained(source.name, **options)
        except (OSError, ValueError, ImportError) as error:
            remedy = self.offline_remedy.format(name=source.name)
            raise OodloError(f"The text tower of {source.name} cannot be loaded: {error}\n{remedy}") from error
        known = _embedded(model, tokenizer, prompts)
        if len(known.unique(dim=0)) < len(known):
            raise OodloError(f"To {source.name}, some classes' prompts are the same. Change model.class_names.")
        self.final_layer().weight.copy_(model.logit_scale.exp() * known)
        self.final_layer().bias.fill_(float(getattr(model, "logit_bias", 0)))
        if hasattr(model, "visual_projection"):
            cast(_UnitEmbedding, self[1]).projection.load_state_dict(model.visual_projection.state_dict())
        if candidates:
            self.negatives = least_alike(_embedded(model, tokenizer, candidates), known)


class _UnitEmbedding(nn.Module):
    def __init__(self, width: int, projection: int | None) -> None:
        super().__init__()
        self.projection = nn.Linear(width, projection, bias=False) if projection else nn.Identity()

    def forward(self, pooled: Tensor) -> Tensor:
        return F.normalize(self.projection(pooled).float())


def _make_room_for_negatives(network: ZeroShot, state: Mapping[str, Tensor], prefix: str, *_: Any) -> None:
    network.negatives = torch.empty_like(state[f"{prefix}negatives"], device=network.negatives.device)


def _embedded(model: Any, tokenizer: Any, texts: Sequence[str]) -> Tensor:
    # SigLIP pools the last position, and was trained on texts that are padded to the full length.
    padding = "max_length" if model.config.model_type == "siglip" else True
    length = model.config.text_config.max_position_embeddings
    parts = []
    for start in range(0, len(texts), _TEXT_BATCH):
        batch = list(texts[start : start + _TEXT_BATCH])
        tokens = tokenizer(batch, padding=padding, max_length=length, truncation=True, return_tensors="pt")
        parts.append(model.get_text_features(input_ids=tokens["input_ids"]).pooler_output)
    return F.normalize(torch.cat(parts))


def least_alike(candidates: Tensor, known: Tensor) -> Tensor:
    """NegLabel's choice among unit vectors."""
    likeness = torch.cat([(part @ known.T).quantile(_NEGATIVE_QUANTILE, dim=1) for part in candidates.split(1000)])
    return candidates[likeness.argsort(stable=True)[: max(1, int(_NEGATIVE_SHARE * len(candidates)))]]
