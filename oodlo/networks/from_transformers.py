"""A vision model of the Hugging Face hub, or of a folder like one, through the transformers library.

Only JSON and weights are read, and only for architectures that transformers itself has. So no code or kernel from the
hub ever runs. The constructor gets the whole `config`, so that members and bundles never download.
"""

import inspect
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any, cast

from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.architecture import Pretraining, labels_in
from oodlo.networks.backbone import Backbone, Body
from oodlo.networks.features import Features
from oodlo.networks.processors import processor_inputs
from oodlo.networks.state_files import read_state

# For each type of model: its list of layers or stages, and the LayerNorm that follows the last layer.
_ARCHITECTURES = {
    "dinov2": (r"encoder\.layer", "layernorm"),
    "dinov2_with_registers": (r"encoder\.layer", "layernorm"),
    "vit": (r"encoder\.layer|layers", "layernorm"),
    "clip_vision_model": (r"encoder\.layers", "post_layernorm"),
    "siglip_vision_model": (r"encoder\.layers", "post_layernorm"),
    "resnet": (r"encoder\.stages", None),
    "convnext": (r"encoder\.stages", None),
}
# The final layer of the types whose published classifiers read the pooled vector, and nothing else.
_CLASSIFIERS = {"vit": "classifier", "resnet": "classifier.1", "convnext": "classifier"}
# Keys of a config that say nothing of the network, or that could name code.
_NOT_BUILT_FROM = re.compile(r"^_|implementation|auto_map|quantization|label|dtype|version|architectures")


class Transformers(Backbone):
    """A vision model of the transformers library.

    Args:
        channels: of the images.
        outputs: the number of logits.
        architecture: its name, for messages.
        config: its config.json.
        size: the height and width that images are scaled to.
        interpolation: how they are scaled.
        layers: the layers or stages whose features are declared, counted from 1.
        revision: is not read here. It chooses the weights.
    """

    offline_remedy = (
        "Where there is a network and access, run `hf download {name} --local-dir DIR`. Copy DIR to this machine, and "
        "give model.architecture=DIR."
    )

    def __init__(
        self,
        channels: int,
        outputs: int,
        architecture: str,
        config: Mapping[str, Any],
        size: Sequence[int],
        interpolation: str,
        layers: Sequence[int] | None = None,
        revision: None = None,
    ) -> None:
        body = _TokenBody(_Pooled(_checked(config, architecture)), size, interpolation, layers)
        layer = _CLASSIFIERS.get(config["model_type"])
        super().__init__(body, outputs, [f"{layer}.weight", f"{layer}.bias"] if layer else [])

    @classmethod
    def describe(
        cls, may_download: bool, architecture: str, revision: str | None = None, **_: Any
    ) -> Pretraining | None:
        path = fetch_file(architecture, "config.json", revision, may_download)
        if not path:
            return None
        revision = None if Path(architecture).is_dir() else path.parent.name
        whole = json.loads(path.read_bytes())
        vision = {"model_type": f"{whole.get('model_type')}_vision_model"} | whole.get("vision_config", {})
        config = _checked(vision if "vision_config" in whole else whole, architecture)
        processor = _processor_file(architecture, revision, may_download)
        if not processor:
            raise OodloError(
                f"{architecture} has no preprocessor_config.json, so its input is not known. Add that file."
            )
        card = fetch_file(architecture, "README.md", revision, may_download)
        licence = card and re.search(r"(?m)^license:\s*-?\s*(\S+)", card.read_text(errors="replace"))
        return Pretraining(
            name=architecture,
            revision=revision,
            licence=licence[1] if licence else None,
            inputs=processor_inputs(processor, library()),
            labels=labels_in(whole),
            options={"architecture": config["model_type"], "config": config, "revision": None},
            is_named=True,
        )

    @classmethod
    def default_weights(
        cls, may_download: bool, architecture: str, revision: str | None = None, **_: Any
    ) -> Mapping[str, Tensor] | None:
        fetch = partial(fetch_file, architecture, revision=revision, may_download=may_download)
        files = [fetch("model.safetensors")]
        index = None if files[0] else fetch("model.safetensors.index.json")
        if index:
            files = list(map(fetch, sorted(set(json.loads(index.read_bytes())["weight_map"].values()))))
        elif not files[0]:
            files = [fetch("pytorch_model.bin")]
        if not all(files):
            return None
        return {name: tensor for file in files if file for name, tensor in read_state(file).items()}

    def readings(self, state: Mapping[str, Tensor]) -> Iterator[Mapping[str, Tensor]]:
        """transformers knows which of a published model's weights are the vision network's, and their names today."""
        model: Any = self.body.network.model
        published = cast(_TokenBody, self.body).published_names
        if published.keys() == model.state_dict().keys() and set(published.values()) == state.keys():
            yield {f"model.{name}": state[key] for name, key in published.items()}  # That builds no second model.
        options = {"use_kernels": False, "ignore_mismatched_sizes": True, **_without_pooler(model.config.model_type)}
        with quiet():
            loaded, report = model.from_pretrained(
                None, config=model.config, state_dict=dict(state), output_loading_info=True, **options
            )
        made_up = {*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"])}
        body = {f"model.{name}": tensor for name, tensor in loaded.state_dict().items() if name not in made_up}
        yield body | {name: state[name] for name in self._dropped if name in state}

    def load_whole(self, state: Mapping[str, Tensor], title: str) -> None:
        if not self._dropped:
            model: Any = self.body.network.model
            raise OodloError(
                f"oodlo cannot take the classifier of a {model.config.model_type} model, which reads more than the "
                "pooled vector. It takes those of ViT, ResNet and ConvNeXt. To use this one as a backbone, leave out "
                "checkpoint.path, and add preset=photos."
            )
        super().load_whole(state, title)

    def own_name(self, key: str) -> str:
        published = cast(_TokenBody, self.body).published_names.get(key.removeprefix("model."))
        return super().own_name(f"model.{published}" if published else key)


class _Pooled(nn.Module):
    """A model of transformers that gives one tensor."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        transformers = library()
        kind = config["model_type"]
        self.model = transformers.AutoModel.from_config(
            transformers.AutoConfig.for_model(**config), **_without_pooler(kind)
        ).train()
        resamples = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
        self._options = {"interpolate_pos_encoding": True} if resamples else {}

    def forward(self, images: Tensor) -> Tensor:
        output = self.model(images, **self._options)
        return output.last_hidden_state[:, 0] if output.pooler_output is None else output.pooler_output


class _TokenBody(Body):
    """A transformer's layer gives two stages, both after the final LayerNorm: its patches, and then its class token.

    Its weights are stored under the names that they were published with. transformers changes its own now and then.
    """

    def __init__(self, network: _Pooled, size: Sequence[int], interpolation: str, layers: Sequence[int] | None) -> None:
        from transformers.core_model_loading import revert_weight_conversion

        model = network.model
        listed, norm = _ARCHITECTURES[model.config.model_type]
        modules = {name.removeprefix("vision_model."): (name, module) for name, module in model.named_modules()}
        every = next(module for name, (_, module) in modules.items() if re.fullmatch(listed, name))
        # Four layers of a transformer. A convolutional network's last stage is wide, and its mean is the pooled vector.
        quarters = sorted({ceil(len(every) * quarter / 4) for quarter in (1, 2, 3, 4)})
        layers = layers or (quarters if norm else range(1, len(every)))
        if not all(type(at) is int and 1 <= at <= len(every) for at in layers):
            raise OodloError(f"model.layers must list numbers from 1 to {len(every)}, not {layers}.")
        self._patch = getattr(model.config, "patch_size", 1)
        self._norm = norm and f"model.{modules[norm][0]}"
        self._count = len(set(layers)) if len(every) in layers else None  # The last class token is the pooled vector.
        super().__init__(network, size, interpolation, stages=[every[at - 1] for at in sorted(set(layers))])

        state = model.state_dict()
        own = {id(tensor): name for name, tensor in state.items()}
        self.published_names = renamed = {
            own[id(each)]: name for name, each in revert_weight_conversion(model, state).items() if id(each) in own
        }
        self.register_state_dict_post_hook(partial(_rename, renamed))
        self.register_load_state_dict_pre_hook(partial(_rename, {name: key for key, name in renamed.items()}))

    def add_stage(self, features: Features, output: Tensor) -> None:
        if not (self._norm and features.with_stages):
            super().add_stage(features, output)
            return
        tokens = self.network.get_submodule(self._norm)(output)
        rows, columns = (side // self._patch for side in self.size)
        features.add_stage(tokens[:, -rows * columns :].reshape(-1, rows, columns, tokens.shape[2]), channels_last=True)
        is_last = sum(stage.ndim == 3 for stage in features.stages) == self._count
        if tokens.shape[1] > rows * columns and not is_last:
            features.add_stage(tokens[:, 0])


def _rename(names: Mapping[str, str], _body: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    start = f"{prefix}network.model."
    moved = {f"{start}{new}": state.pop(f"{start}{old}") for old, new in names.items() if f"{start}{old}" in state}
    state.update(moved)


def _checked(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    if config.get("model_type") not in _ARCHITECTURES:
        known = ", ".join(kind.removesuffix("_vision_model") for kind in _ARCHITECTURES)
        raise OodloError(f"{name} is of the type {config.get('model_type')}. Choose a model of one of these: {known}.")
    plain = {key: value for key, value in config.items() if value is not None and not isinstance(value, dict)}
    return {key: value for key, value in plain.items() if not _NOT_BUILT_FROM.search(key)}


def _processor_file(architecture: str, revision: str | None, may_download: bool) -> Path | None:
    """transformers 5 saves an image processor within its model's whole processor, and reads that first."""
    whole = fetch_file(architecture, "processor_config.json", revision, may_download)
    if whole and "image_processor" in json.loads(whole.read_bytes()):
        return whole
    return fetch_file(architecture, "preprocessor_config.json", revision, may_download)


def fetch_file(architecture: str, name: str, revision: str | None, may_download: bool) -> Path | None:
    """None for a file that the model lacks, or that is not here and may not be downloaded."""
    if Path(architecture).is_absolute() or Path(architecture).is_dir():
        path = Path(architecture, name)
        return path if path.is_file() else None
    library()
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(architecture, name, revision=revision, local_files_only=not may_download))
    except errors.LocalEntryNotFoundError:
        if may_download and name not in ("README.md", "processor_config.json"):
            raise
    except errors.EntryNotFoundError:
        pass
    return None


def _without_pooler(kind: str) -> dict[str, bool]:
    return {"add_pooling_layer": False} if kind == "vit" else {}  # Classifiers of this type have none.


@contextmanager
def quiet() -> Iterator[None]:
    """transformers would list every weight of the classifier that we pass over."""
    logging = library().logging
    level = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if had_bars:
            logging.enable_progress_bar()


def library() -> Any:
    try:
        import transformers
    except ImportError as error:
        raise OodloError(
            'model=transformers needs that library. In the clone of oodlo: pip install ".[photos]"'
        ) from error
    return transformers
