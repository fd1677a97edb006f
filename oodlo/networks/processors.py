"""What one of transformers' image processors does, as `Inputs`. The processor itself is the judge of that."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from oodlo.data.input_size import Inputs
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_TOLERANCE = 0.03  # Of the range of a pixel.


def processor_inputs(file: Path, library: Any) -> Inputs:
    """`file` is preprocessor_config.json, or processor_config.json with the same under `image_processor`."""
    settings = json.loads(file.read_bytes())
    settings = settings.get("image_processor", settings)
    processor = None
    try:
        if settings.keys() & {"image_processor_type", "feature_extractor_type"}:  # That class has defaults of its own.
            processor = library.AutoImageProcessor.from_pretrained(file.parent, trust_remote_code=False)
            settings = json.loads(processor.to_json_string())
        inputs = _inputs(settings)
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise OodloError(
            f"{file} does not say how images are prepared ({error}). Save the model's image processor there again."
        ) from error
    if processor and not _agrees(inputs, processor):
        log.warning(
            "Warning: the image processor in %s does more than scale, crop and normalise to one size. oodlo does only "
            "that, so its figures may differ from those of transformers.",
            file,
        )
    return inputs


def _inputs(processor: Mapping[str, Any]) -> Inputs:
    def sides(size: Any) -> tuple[int, int]:
        side = size.get("shortest_edge") if isinstance(size, dict) else size
        return (side, side) if side else (size["height"], size["width"])

    scaled = size = sides(processor["size"])
    fraction = 1.0
    squash = True
    if processor.get("do_center_crop") and processor.get("crop_size"):
        size = sides(processor["crop_size"])
        squash = isinstance(processor["size"], dict) and bool(processor["size"].get("height"))
        fraction = min(size[0] / scaled[0], 1)
    elif processor.get("crop_pct") and size[0] < 384:
        fraction = processor["crop_pct"]
        squash = False
    mean, std = _normalisation(processor)
    method: Any = Image.Resampling(processor.get("resample", 2)).name.lower()
    return Inputs(size=size, mean=mean, deviation=std, interpolation=method, crop_fraction=fraction, squash=squash)


def _normalisation(processor: Mapping[str, Any]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """For pixels in [0, 1], whatever the processor scales them to."""
    mean = np.zeros(3)
    std = np.ones(3)
    if processor.get("do_normalize", True):
        mean = mean + processor["image_mean"]
        std = std * processor["image_std"]
    white = round(255 * processor.get("rescale_factor", 1 / 255), 6) if processor.get("do_rescale", True) else 255
    return tuple((mean / white).tolist()), tuple((std / white).tolist())


def _agrees(inputs: Inputs, processor: Any) -> bool:
    """On an image whose red tells the column and whose green tells the row, so that the result shows what was cut."""
    height = 2 * max(inputs.size)
    width = 3 * max(inputs.size)
    ramps = _ramps(np.linspace(0, 1, height), np.linspace(0, 1, width))
    theirs = np.asarray(processor(Image.fromarray(np.rint(255 * ramps).astype(np.uint8)))["pixel_values"][0])
    kept = np.full(2, inputs.crop_fraction)
    if not inputs.squash:
        shares = np.divide(inputs.size, (height, width))
        kept *= shares / shares.max()
    rows, columns = (0.5 + share * np.linspace(-0.5, 0.5, side) for share, side in zip(kept, inputs.size, strict=True))
    ours = _ramps(rows, columns)
    if theirs.shape != (3, *inputs.size):
        return False
    return bool(
        np.abs(theirs.transpose(1, 2, 0) * inputs.deviation + inputs.mean - ours).mean(axis=(0, 1)).max() < _TOLERANCE
    )


def _ramps(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    red, green = np.meshgrid(columns, rows)
    return np.dstack([red, green, np.full_like(red, 0.25)])
