"""A page of the flagged photos, each beside the training photos that are most like it."""

import heapq
import io
from base64 import b64encode
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from jinja2 import Environment, PackageLoader
from PIL import Image

from oodlo.data.files.decoding import Decoded, decode_stream
from oodlo.data.files.sources import subfolders
from oodlo.data.files.walk import find_pictures
from oodlo.data.images import sample
from oodlo.deploy.bundle import Scorer
from oodlo.deploy.inputs import pixels_of
from oodlo.deploy.predictor import Predictions
from oodlo.ensemble.outputs import FEATURES
from oodlo.errors import OodloError
from oodlo.files import write_text
from oodlo.method.whitening import signed_root, standard_scale
from oodlo.progress import progress

_MOST_FLAGGED, _MOST_EXAMPLES, _NEIGHBOURS, _SIDE = 200, 5000, 4, 160


@dataclass(frozen=True, order=True)
class Flagged:
    score: float
    path: str
    predicted: str
    p_value: float


class FlaggedPage:
    """Keeps the most unusual of the predictions that it is given."""

    def __init__(self, path: Path, examples: Path | None, images: Path) -> None:
        if examples is None or not examples.is_dir():
            raise OodloError(
                "page=FILE shows training photos, which a bundle does not hold. Add examples=THEIR_FOLDER."
            )
        if images.suffix.lower() == ".npz":
            raise OodloError("page=FILE shows picture files, and not arrays. Leave it out.")
        training = [each for each in subfolders(examples) if each.name.lower() in ("train", "training")]
        self._path, self._folder = path, training[0] if training and subfolders(training[0]) else examples
        self._examples = list(find_pictures(self._folder))
        if not self._examples:
            raise OodloError(f"examples={examples} holds no pictures. Name the folder that the bundle was trained on.")
        self._worst: list[Flagged] = []
        self._count = self._flagged = 0

    def add(self, batch: Predictions) -> None:
        columns = batch.scores, batch.paths, batch.classes, batch.p_values
        rows = zip(*(column[batch.is_ood].tolist() for column in columns), strict=True)
        self._worst = heapq.nsmallest(_MOST_FLAGGED, [*self._worst, *(Flagged(*row) for row in rows)])
        self._count, self._flagged = self._count + len(batch), self._flagged + int(batch.is_ood.sum())

    def write(self, scorer: Scorer) -> None:
        nearest = self._nearest(scorer) if self._worst else []
        shown = {*(each.path for each in self._worst), *(path for row in nearest for path in row)}
        cards = {
            image.path: {"name": image.path.removeprefix(f"{self._folder}/"), "picture": _thumbnail(image)}
            for image in decode_stream(shown, scorer.preparation)
        }
        page = Environment(loader=PackageLoader("oodlo.report", ""), autoescape=True).get_template("flagged.html.jinja")
        rows = list(zip(self._worst, nearest, strict=True))
        text = page.render(rows=rows, cards=cards, flagged=self._flagged, count=self._count)
        write_text(self._path, text.encode(errors="replace").decode())

    def _nearest(self, scorer: Scorer) -> list[list[str]]:
        chosen = [self._examples[at] for at in sample(len(self._examples), _MOST_EXAMPLES)]
        paths, known = _features(scorer, chosen, "Reading the examples")
        mean, std = standard_scale(known)
        flagged = _features(scorer, [each.path for each in self._worst], "Reading the flagged photos")[1]
        cosines = F.normalize((flagged - mean) / std) @ F.normalize((known - mean) / std).T
        return [[paths[at] for at in row] for row in cosines.topk(min(_NEIGHBOURS, len(paths))).indices.tolist()]


def _features(scorer: Scorer, paths: list[str], title: str) -> tuple[list[str], torch.Tensor]:
    """The readable pictures, and their features in the first network."""
    readable, vectors = [], []
    images = (image for image in decode_stream(paths, scorer.preparation) if image.pixels is not None)
    with progress(title, len(paths)) as bar:
        while batch := list(islice(images, 32)):
            stages = next(scorer.outputs(pixels_of(batch), [FEATURES]).features())
            vectors.append(signed_root(torch.cat([stage.flatten(1) for stage in stages], dim=1)))
            readable += [image.path for image in batch]
            bar.update(len(batch))
    if not readable:
        raise OodloError(f"None of the pictures for the page can be read, such as {paths[0]}. Check `examples`.")
    return readable, torch.cat(vectors)


def _thumbnail(image: Decoded) -> str:
    pixels, buffer = np.asarray(image.pixels), io.BytesIO()
    picture = Image.fromarray(pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0])
    picture.thumbnail((_SIDE, _SIDE))
    picture.save(buffer, "JPEG", quality=90)
    return b64encode(buffer.getvalue()).decode()
