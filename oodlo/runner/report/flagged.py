"""A page of the flagged photos, each beside the training photos that are most like it."""

import heapq
import io
from base64 import b64encode
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from jinja2 import Environment, PackageLoader
from PIL import Image

from oodlo.data.files.decoding import decode_stream
from oodlo.data.files.pixels import visible_box
from oodlo.data.files.sources import subfolders
from oodlo.data.files.walk import find_images
from oodlo.data.images import sample
from oodlo.data.streaming import pixels_of
from oodlo.deploy.predictions import Predictions
from oodlo.deploy.scorer import Scorer
from oodlo.errors import OodloError
from oodlo.features.outputs import FEATURES
from oodlo.networks.whitening import signed_root, standard_scale, unit_points
from oodlo.runner.report.heatmaps import close_up, overlay_on_file, upright_size, with_boxes
from oodlo.system.files import write_text
from oodlo.system.progress import progress

_MOST_FLAGGED = 200
_MOST_EXAMPLES = 5000
_NEIGHBOURS = 4
_SIDE = 224
_MAP_SIDE = 512


@dataclass(frozen=True, order=True)
class Flagged:
    score: float
    path: str
    predicted: str
    p_value: float
    anomalies: np.ndarray | None = field(compare=False)
    regions: np.ndarray = field(compare=False)


class FlaggedPage:
    """Keeps the most unusual of the predictions that it is given."""

    def __init__(self, path: Path, examples: Path | None, scorer: Scorer) -> None:
        if not (examples.is_dir() if examples else scorer.map_range):
            raise OodloError(
                "page=FILE shows training photos, which a bundle does not hold. Add examples=THEIR_FOLDER."
            )
        if examples:
            training = [each for each in subfolders(examples) if each.name.lower() in ("train", "training")]
            examples = training[0] if training and subfolders(training[0]) else examples
        self._path = path
        self._folder = examples
        self._scorer = scorer
        self._examples = list(find_images(examples)) if examples else []
        if examples and not self._examples:
            raise OodloError(f"examples={examples} holds no images. Name the folder that the bundle was trained on.")
        self._worst: list[Flagged] = []
        self._count = self._flagged = 0

    def add(self, batch: Predictions) -> None:
        for at in np.flatnonzero(batch.is_ood):
            anomalies = None if batch.maps is None else _shrunk(batch.maps[at])
            regions = np.empty((0, 5)) if batch.regions is None else batch.regions[at]
            self._worst.append(
                Flagged(batch.scores[at], batch.paths[at], batch.classes[at], batch.p_values[at], anomalies, regions)
            )
        self._worst = heapq.nsmallest(_MOST_FLAGGED, self._worst)
        self._count = self._count + len(batch)
        self._flagged = self._flagged + int(batch.is_ood.sum())

    def write(self) -> None:
        scorer = self._scorer
        nearest = self._nearest(scorer) if self._worst and self._examples else [[] for _ in self._worst]
        shown = {*(each.path for each in self._worst), *(path for row in nearest for path in row)}
        cards = {
            image.path: {
                "name": image.path.removeprefix(f"{self._folder}/"),
                "image": _thumbnail(pixels_of([image])[0]),
            }
            for image in decode_stream(shown, scorer.preparation)
        }
        for photo in self._worst:
            if photo.anomalies is not None and scorer.map_range:
                size = upright_size(photo.path)
                drawn = overlay_on_file(photo.path, photo.anomalies, scorer.preparation, scorer.map_range)
                boxed = with_boxes(drawn, photo.regions, visible_box(size, scorer.preparation))
                cards[photo.path]["map"] = _thumbnail(boxed, _MAP_SIDE)
                cards[photo.path]["close_up"] = _thumbnail(
                    close_up(photo.path, photo.regions[0], size, scorer.preparation)
                )
        page = Environment(loader=PackageLoader("oodlo.runner.report", ""), autoescape=True).get_template(
            "flagged.html.jinja"
        )
        rows = list(zip(self._worst, nearest, strict=True))
        text = page.render(rows=rows, cards=cards, flagged=self._flagged, count=self._count)
        write_text(self._path, text.encode(errors="replace").decode())

    def _nearest(self, scorer: Scorer) -> list[list[str]]:
        chosen = [self._examples[at] for at in sample(len(self._examples), _MOST_EXAMPLES)]
        paths, known = _features(scorer, chosen, "Reading the examples")
        mean, std = standard_scale(known)
        flagged = _features(scorer, [each.path for each in self._worst], "Reading the flagged photos")[1]
        cosines = unit_points(flagged, mean, std) @ unit_points(known, mean, std).T
        nearest = cosines.topk(min(_NEIGHBOURS, len(paths))).indices.numpy()
        return np.array(paths, object)[nearest].tolist()


def _features(scorer: Scorer, paths: list[str], title: str) -> tuple[list[str], torch.Tensor]:
    """The readable images, and their features in the first network."""
    readable = []
    vectors = []
    images = (image for image in decode_stream(paths, scorer.preparation) if image.pixels is not None)
    with progress(title, len(paths)) as bar:
        while batch := list(islice(images, scorer.batch_size(32))):
            stages = next(scorer.outputs(pixels_of(batch), [FEATURES]).features())
            vectors.append(signed_root(torch.cat([stage.flatten(1) for stage in stages], dim=1)))
            readable += [image.path for image in batch]
            bar.update(len(batch))
    if not readable:
        raise OodloError(f"None of the images for the page can be read, such as {paths[0]}. Check `examples`.")
    return readable, torch.cat(vectors)


def _shrunk(anomalies: np.ndarray) -> np.ndarray:
    image = Image.fromarray(anomalies.copy())
    image.thumbnail((_MAP_SIDE, _MAP_SIDE), Image.Resampling.BILINEAR)
    return np.asarray(image)


def _thumbnail(pixels: np.ndarray, side: int = _SIDE) -> str:
    buffer = io.BytesIO()
    image = Image.fromarray(pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0])
    image.thumbnail((side, side))
    image.save(buffer, "JPEG", quality=90)
    return b64encode(buffer.getvalue()).decode()
