"""A bundle as one ONNX file. It is a trace of the code that `predict` runs, and is checked against it."""

import json
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from oodlo.data.augmentation import to_float
from oodlo.data.images import Preparation
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.scorer import Scorer
from oodlo.detectors.base import BaseDetector, scores_of, votes_of
from oodlo.detectors.factory import build_detector
from oodlo.detectors.spec import DetectorSettings, SoftmaxSettings
from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import NETWORKS, perturbation_of, read_outputs
from oodlo.method.perturbation import CLEAN
from oodlo.metrics import conformal
from oodlo.metrics.anomaly_maps import upsampled
from oodlo.metrics.per_image import ImageResults

FORMAT = 1
CHECKED_IMAGES = 500
_OPSET = 18
_OUTPUTS = ["score", "label", "p_value"]
_RESIZING = (
    "interpolation", "crop_fraction", "least_kept", "in_whole_pixels", "draft_side", "levels", "fourth_band", "squash",
    "to_srgb",
)  # fmt: skip
_TOLERANCE = 0.01  # Of the calibration scores' standard deviation.
_ALTERNATIVE = "Export detector=hybrid, neighbours or unit_mahalanobis, or leave format=onnx out."


def check_exportable(detector: DetectorSettings) -> None:
    if not (all(map(find_spec, ("onnx", "onnxruntime", "onnxscript")))):
        raise OodloError('format=onnx needs three packages. Install them in the clone of oodlo: pip install ".[onnx]"')
    if NETWORKS in build_detector(detector).reads:
        raise OodloError(
            f"detector={detector.name} runs the networks itself, which an ONNX file cannot. {_ALTERNATIVE}"
        )
    if any(perturbation_of(kind) != CLEAN for kind in build_detector(detector).reads):
        remedy = _ALTERNATIVE
        if isinstance(detector, SoftmaxSettings):
            remedy = "Add detector.epsilon=0, or export detector=hybrid."
        raise OodloError(
            f"detector={detector.name} perturbs each image along a gradient, which an ONNX file cannot compute. "
            + remedy
        )


class _Graph(nn.Module):
    """The scores stay in float64. At T = 1000, float32 would tie them."""

    def __init__(self, extractors: list[FeatureExtractor], detector: BaseDetector, calibration: np.ndarray) -> None:
        super().__init__()
        self.classifiers = nn.ModuleList(extractor.classifier for extractor in extractors)
        self._extractors = extractors
        self._detector = detector
        self._calibration = torch.tensor(calibration)

    def forward(self, images: Tensor) -> list[Tensor]:
        outputs = read_outputs(self._extractors, to_float(images), self._detector.reads)
        scores = scores_of(self._detector, outputs)
        lower = (self._calibration <= scores[:, None]).double().sum(dim=1)
        results = [scores, votes_of(outputs).argmax(dim=1), (1 + lower) / (len(self._calibration) + 1)]
        maps = self._detector.anomaly_maps(outputs)
        return results if maps is None else [*results, upsampled(maps, images.shape[1:3])]


class _Logits(nn.Module):
    """A network alone, to tell whose fault a failed export is."""

    def __init__(self, extractor: FeatureExtractor) -> None:
        super().__init__()
        self.classifier = extractor.classifier

    def forward(self, images: Tensor) -> Tensor:
        return self.classifier(to_float(images))


def onnx_file(bundle: Bundle, images: np.ndarray) -> bytes:
    """Of a bundle with a float32 calibration. `images` are prepared calibration images, to check it on."""
    import onnx

    cpu = torch.device("cpu")
    scorer = Scorer(bundle, cpu, "32-true")
    extractors = [FeatureExtractor(each, scorer.compute, portable=True) for each in scorer.classifiers]
    names = [*_OUTPUTS, "map"] if scorer.map_range else _OUTPUTS
    try:
        model = exported(_Graph(extractors, scorer.detector, scorer.calibration), images[:3], names)
        onnx.helper.set_model_props(model, _metadata(scorer))
        content = model.SerializeToString()
        onnx_outputs = _run(content, images, max(1, scorer.batch_size(100) // 14))
    except Exception as error:  # The exporter and the runtime have many errors of their own.
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
        try:
            exported(_Logits(extractors[0]), images[:3], ["logits"])
        except Exception:
            subject = f"model={bundle.manifest.model.name}"
            remedy = "Choose another, or leave format=onnx out."
        else:
            subject = f"detector={bundle.manifest.detector.name}"
            remedy = _ALTERNATIVE
        raise OodloError(f"{subject} cannot be written as ONNX: {cause} {remedy}") from error
    _compare(onnx_outputs, scorer, images)
    return content


def exported(graph: nn.Module, images: np.ndarray, outputs: list[str]) -> Any:
    """The ONNX model of a module that takes any number of images like these."""
    example = torch.from_numpy(np.resize(images, (3, *images.shape[1:])))
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=FutureWarning):
        program = torch.onnx.export(
            graph.eval(),
            (example,),
            input_names=["images"],
            output_names=outputs,
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    return program.model_proto


def _run(content: bytes, images: np.ndarray, batch_size: int) -> list[np.ndarray]:
    """In batches of other sizes than the trace's."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    batches = [session.run(None, {"images": part}) for part in np.split(images, range(1, len(images), batch_size))]
    return list(map(np.concatenate, zip(*batches, strict=True)))


def _compare(onnx_outputs: list[np.ndarray], scorer: Scorer, images: np.ndarray) -> None:
    scores, labels, p_values, *maps = onnx_outputs
    manifest = scorer.bundle.manifest
    size = max(1, scorer.batch_size(100) // 3)
    batches = np.split(images, range(size, len(images), size))
    expected = ImageResults.joined(list(map(scorer.score, batches)))
    if not (
        scores.shape == expected.scores.shape
        and np.abs(scores - expected.scores).max() <= _TOLERANCE * scorer.calibration.std()
        and all(_is_tie(scorer, images[row], labels[row]) for row in np.flatnonzero(labels != expected.classes))
        and np.allclose(p_values, conformal.p_values(scores, scorer.calibration))
        and (expected.maps is None or np.allclose(maps[0], expected.maps, atol=1e-3))
    ):
        raise OodloError(
            f"As ONNX, model={manifest.model.name} with detector={manifest.detector.name} does not give the bundle's "
            "results on the calibration images, so nothing was written. "
            f"Code that leaves torch, or branches on its input, cannot be traced. {_ALTERNATIVE}"
        )


def _is_tie(scorer: Scorer, image: np.ndarray, label: int) -> bool:
    """Whether rounding could make that the predicted class."""
    (votes,) = votes_of(scorer.outputs(image[None], ()))
    return bool(votes.max() - votes[label] < 1e-3)


def _metadata(scorer: Scorer) -> dict[str, str]:
    manifest = scorer.bundle.manifest
    preparation: Preparation = manifest.preparation
    resizing = preparation.shape._asdict() | {name: getattr(preparation, name) for name in _RESIZING}
    values: dict[str, Any] = {"format": FORMAT, "classes": manifest.classes, "tpr": manifest.tpr, "resizing": resizing}
    values |= {"threshold": conformal.threshold(manifest.tpr), "versions": manifest.versions}
    if scorer.map_range:
        values["map_range"] = scorer.map_range
        values["map_threshold"] = -conformal.least_accepted(scorer.calibration, manifest.tpr)
    return {key: json.dumps(value) for key, value in values.items()}
