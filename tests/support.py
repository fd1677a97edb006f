"""What several test files need: ways to call oodlo, and small files in the publishers' layouts."""

import contextlib
import csv
import http.server
import io
import json
import pickle
import subprocess
import sys
import tarfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

# The demo, small enough to train in a second.
TINY = [
    "model.width=4",
    "split.k=2",
    "trainer.max_epochs=3",
    "selection.max_ood_images=50",
    "ood.test=[unseen_digits,photo_patches]",
    "report.figures=false",
]


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def call(*arguments):
    """Run the command line in this process."""
    from oodlo.runner.cli.main import main

    out, err, status = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    outcome = call(*arguments)
    assert outcome.status == 0, outcome.err
    return outcome


def refused(*arguments):
    """The one error message of a command that must fail."""
    outcome = call(*arguments)
    assert outcome.status == 1, outcome
    assert "Traceback" not in outcome.err
    assert outcome.err.count("Error: ") >= 1
    return outcome.err.partition("Error: ")[2]


STARTED = []


def start(*arguments, **options):
    """Start the command line in a process of its own."""
    command = [sys.executable, "-m", "oodlo", *map(str, arguments)]
    STARTED.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options))
    return STARTED[-1]


def finish(process, timeout=900):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)


def wait_until(condition, timeout=600):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        assert not STARTED or STARTED[-1].poll() in (None, -9), finish(STARTED[-1])
        time.sleep(0.01)
    return result


def settings_for(*overrides):
    from oodlo.runner.config.compose import Composer
    from oodlo.runner.config.overrides import Invocation

    return Composer(Invocation(list(overrides))).settings()


def ensemble_for(*overrides):
    from oodlo.runner.plans.loading import SetLoader
    from oodlo.runner.plans.resolving import plan_ensemble

    return plan_ensemble(settings_for(*overrides), SetLoader())


def cache_entries(kind, cache="runs/cache"):
    found = [path for path in Path(cache, kind).rglob("*") if path.is_file() and not path.suffix]
    assert found
    return found


def only(paths):
    (path,) = paths
    return path


def results_in(runs):
    return json.loads(only(Path(runs).rglob("results.json")).read_text())


def scores_in(runs):
    with np.load(only(Path(runs).rglob("scores.npz"))) as scores:
        return dict(scores)


def weights_in(runs):
    return [path.read_bytes() for path in sorted(Path(runs).glob("ensembles/*/member-*/weights.safetensors"))]


def pixels(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def png(array):
    buffer = io.BytesIO()
    Image.fromarray(array).save(buffer, "PNG")
    return buffer.getvalue()


def tar(entries, mode="w:gz"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in entries.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def write_files(root, entries):
    for name, content in entries.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)


def cifar10_files(protocol=2):
    """A CIFAR-10 of 100 training and 20 test images, and those images."""
    images = pixels(120, 32, 32, 3)
    rows = images.transpose(0, 3, 1, 2).reshape(120, -1)
    names = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
    batches = {
        name: {b"data": rows[20 * at : 20 * at + 20], b"labels": list(range(10)) * 2} for at, name in enumerate(names)
    }
    batches["batches.meta"] = {b"label_names": [f"class{number}".encode() for number in range(10)]}
    return {f"cifar-10-batches-py/{name}": pickle.dumps(batch, protocol) for name, batch in batches.items()}, images


def cifar100_files():
    """A CIFAR-100 of three training images and one test image in each class."""
    rows, fine = pixels(400, 3072, seed=1), list(range(100))
    batches = {
        "train": {b"data": rows[:300], b"fine_labels": fine * 3, b"coarse_labels": [label // 5 for label in fine] * 3},
        "test": {b"data": rows[300:], b"fine_labels": fine, b"coarse_labels": [label // 5 for label in fine]},
        "meta": {
            b"fine_label_names": [f"class{number}".encode() for number in fine],
            b"coarse_label_names": [f"group{number}".encode() for number in range(20)],
        },
    }
    return {f"cifar-100-python/{name}": pickle.dumps(batch, 2) for name, batch in batches.items()}


def evaluated(*overrides):
    """Evaluate, and return the results and the scores."""
    folder = Path(succeed("evaluate", *overrides).out.rpartition("Results: ")[2].strip())
    with np.load(folder / "scores.npz") as scores:
        return json.loads((folder / "results.json").read_text()), dict(scores)


def classifiers_of(ensemble):
    from oodlo.runner.steps.ensembles import stored_ensemble

    return list(map(stored_ensemble(ensemble).classifier, range(ensemble.settings.member_count)))


def batches_for(ensemble, member):
    """The datamodule that the runner gives a member on pixels."""
    from oodlo.features.on_pixels import PixelTraining
    from oodlo.runner.steps.building import build_data
    from oodlo.runner.steps.ensembles import read_options

    return build_data(ensemble, member, PixelTraining(None, read_options(ensemble.settings, "32-true")))


def untrained(model, heads, shape=(16, 16, 3), **architecture):
    from oodlo.networks.architecture import Architecture
    from oodlo.networks.assembly import build_classifier

    statistics = [0.4] * shape[2], [0.3] * shape[2]
    return build_classifier(Architecture(model=model, image_shape=shape, **architecture), heads, statistics).eval()


def logits_of(extractor, images, perturbations):
    """All heads' logits side by side, under each perturbation."""
    import torch

    return {each: torch.cat(heads, dim=1) for each, heads in extractor.read(images, perturbations).items()}


def perturbed_logits(network, images, classes, perturbations):
    from oodlo.method.perturbation import perturbed_heads

    return only(perturbed_heads(lambda inputs: inputs, [network], images, [classes], perturbations))


def as_input(images):
    import torch

    return torch.tensor(images).permute(0, 3, 1, 2) / 255


def csv_rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Server(contextlib.AbstractContextManager):
    """Serves `files` on loopback, and lists what was asked for in `requests`. `faults` befall the next requests."""

    def __init__(self):
        self.files, self.requests, self.faults, self.delay = {}, [], [], 0
        self.heeds_ranges, self.sent = True, 0
        outer = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                outer.requests.append(self.path)
                time.sleep(outer.delay)
                content = outer.files.get(self.path.lstrip("/"))
                fault = outer.faults.pop(0) if outer.faults else None
                if content is None or isinstance(fault, int):
                    self.send_error(fault or 404)
                    return
                first = int(self.headers.get("Range", "bytes=0-")[6:-1]) * outer.heeds_ranges
                self.send_response(206 if first else 200)
                if first:
                    self.send_header("Content-Range", f"bytes {first}-{len(content) - 1}/{len(content)}")
                self.send_header("Content-Length", str(len(content) - first))
                self.end_headers()
                outer.sent += self.wfile.write(content[first:][: 500 if fault == "cut" else None])

            def log_message(self, *_):
                pass

        self._server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


SABOTEUR = "trainer.callbacks=[{_target_:plugins.Saboteur}]"

# Each network, at a size that is quick to run.
NARROW = {
    "small": ["model.width=4"],
    "densenet_bc": ["model.depth=10", "model.growth=4"],
    "wrn_28_10": ["model.depth=10", "model.width=1"],
    "resnet18": ["model.width=4"],
}


def class_images(count=10, classes=("ant", "bee", "cat", "dog"), seed=0):
    """{"CLASS/N.png": pixels}. Each class is bright in a quarter of its own."""
    named = {}
    for number, name in enumerate(classes):
        images = pixels(count, 8, 8, 3, seed=100 * seed + number) // 3
        images[:, 2 * number : 2 * number + 2] += 170
        named |= {f"{name}/{at:03}.png": image for at, image in enumerate(images)}
    return named


def write_images(root, named):
    write_files(root, {name: png(image) for name, image in named.items()})


def scene(seed, side=32):
    """A smooth grey pattern of its own, as RGB."""
    coarse = Image.fromarray(pixels(6, 6, seed=seed)).resize((side, side), Image.Resampling.BICUBIC)
    return np.asarray(coarse.convert("RGB"))


# How the stored pixels lie for each EXIF orientation.
ORIENTATIONS = {
    2: np.fliplr,
    3: lambda image: np.rot90(image, 2),
    4: np.flipud,
    5: lambda image: image.swapaxes(0, 1),
    6: np.rot90,
    7: lambda image: np.rot90(image, 2).swapaxes(0, 1),
    8: lambda image: np.rot90(image, -1),
}
