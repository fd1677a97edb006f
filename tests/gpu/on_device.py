"""Every path on the simulated device. test_simulated.py runs this file in a process that has one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from simulated_cuda import CARD
from support import (
    NARROW,
    SABOTEUR,
    TINY,
    call,
    class_images,
    ensemble_for,
    evaluated,
    only,
    refused,
    settings_for,
    succeed,
    write_files,
    write_images,
)

import oodlo
from oodlo.evaluation.fitting import fitted_to
from oodlo.evaluation.scoring import score_images
from oodlo.networks.classifier import Classifier
from oodlo.runner.steps.ensembles import output_cache

FEW = [*TINY, "trainer.max_steps=2", "scoring.max_images=40", "trainer.max_epochs=1", "ood.test=[]"]
FEW += ["ood.from_data=false", "trainer.limit_val_batches=1"]
DETECTORS = sorted(path.stem for path in (Path(__file__).parents[2] / "conf/detector").glob("*.yaml"))
NEED_MORE = {"class", "turns", "mcm", "neglabel", "mc_dropout", "mutual_information"}  # Than one TINY network.
DETECTORS = sorted({*DETECTORS} - NEED_MORE)
DETECTORS = [name for name in DETECTORS if not name.startswith("openood_")]  # These only change some settings.
DETECTORS.remove("gradnorm")  # torch.func asks the autograd engine for streams, which are not simulated.
PHOTOS = ["data=folder", "data.root=photos", "model.size=32", "data.validation_fraction=0.3", "ood.noise_images=8"]
PHOTOS += [
    "scoring.batch_size=100",
    "calibration.folds=0",
    "ood.test=[]",
    "trainer.max_steps=2",
    "trainer.max_epochs=1",
    "report.figures=false",
]


@pytest.fixture(autouse=True)
def _uses_the_device():
    before = CARD.operations
    yield
    assert CARD.operations > before


def assert_as_on_the_cpu(*overrides, tolerance=0.02):
    found = {}
    for accelerator in ("cuda", "cpu"):
        shutil.rmtree(only(Path().glob("runs/ensembles/*")) / "evaluations", ignore_errors=True)
        results, scores = evaluated(*overrides, "scoring.precision=32", f"trainer.accelerator={accelerator}")
        assert results["device"] == accelerator
        found[accelerator] = np.concatenate(list(scores.values()))
    assert np.quantile(abs(found["cuda"] - found["cpu"]), 0.95) <= tolerance * found["cpu"].std()


def member():
    return json.loads(next(Path().glob("runs/ensembles/*/member-0/member.json")).read_text())


def test_a_planted_misplaced_tensor_is_caught(monkeypatch):
    succeed("train", *FEW)
    monkeypatch.setattr(Classifier, "run_trunk", lambda self, images, *_: images - self.mean.cpu())
    with pytest.raises(RuntimeError, match="on the same device"):
        call("evaluate", *FEW)


@pytest.mark.parametrize("model", NARROW)
def test_each_network(model):
    overrides = [*FEW[1:], f"model={model}", *NARROW[model], "trunk.branch_depth=1"]
    succeed("train", *overrides)
    assert (member()["device"], member()["precision"]) == ("cuda", "bf16-mixed")
    assert "trained on Simulated GPU" in succeed("status").out
    assert_as_on_the_cpu(*overrides)


@pytest.mark.parametrize(
    "more", ["trainer.precision=32", "trainer.precision=16", "augmentation=trivial", "optimizer=adamw"]
)
def test_precisions_and_recipes(more):
    (results,) = oodlo.run([*FEW, more])
    assert results["device"] == member()["device"] == "cuda"


def test_the_fast_preset():
    overrides = [*FEW[1:], "preset=fast", "model.width=[4,4,4]", "data.flip=true"]
    succeed("train", *overrides)
    assert (member()["device"], member()["precision"]) == ("cuda", "bf16-mixed")
    assert_as_on_the_cpu(*overrides)


def test_all_aids_to_training():
    aids = ["turns=classes", "augmentation=rand", "augmentation.cutout=0.5", "loss=margin_each", "detector=turns"]
    aids += ["recipe.logit_norm=0.1", "recipe.feature_norm=0.1", "recipe.average_decay=0.9", "trunk.branch_depth=1"]
    succeed("train", *FEW, *aids)
    assert_as_on_the_cpu(*FEW, *aids)


def test_a_card_without_bfloat16_computes_in_float32(monkeypatch):
    monkeypatch.setattr(CARD, "capability", (7, 5))
    assert oodlo.run(FEW)[0]["precision"] == "32-true"


def test_an_overflow_in_the_first_float16_step_does_no_harm():
    overrides = [
        *TINY[1:],
        "model=small",
        "model.width=4",
        "trainer.precision=16",
        "member=0",
        "trainer.max_epochs=2",
    ]
    succeed("train", *overrides, "trainer.callbacks=[{_target_:plugins.Overflow}]", "trainer.limit_val_batches=0")
    assert member()["steps"] > 5


def test_each_detector():
    single = [
        *TINY,
        "split=single",
        "trainer.max_epochs=2",
        "recipe.batch_size=25",
        "trainer.check_val_every_n_epoch=2",
    ]
    succeed("train", *single, "trainer.accelerator=cpu")
    caches = [
        output_cache(ensemble_for(*single, f"trainer.accelerator={each}")).in_float32() for each in ("cuda", "cpu")
    ]
    images = caches[0].ensemble.dataset.test.subset(np.arange(40))
    for name in DETECTORS:
        settings = settings_for(f"detector={name}", "forecast.enabled=true")
        on_gpu, on_cpu = (
            score_images(fitted_to(settings.detector.candidates(settings.tuning)[-1], each), each, images).scores
            for each in caches
        )
        assert np.quantile(abs(on_gpu - on_cpu), 0.9) <= 0.02 * on_cpu.std(), name


@pytest.mark.parametrize(("first", "then"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_member_resumes_on_the_other_device(monkeypatch, first, then):
    command = ["train", *TINY, SABOTEUR, "member=0"]
    monkeypatch.setenv("SABOTAGE", "SIGTERM:6")
    assert call(*command, f"trainer.accelerator={first}").status == 143
    monkeypatch.delenv("SABOTAGE")
    assert "resumes after epoch 1" in succeed(*command, f"trainer.accelerator={then}").err
    assert (member()["device"], member()["epochs"]) == (then, 3)


@pytest.mark.parametrize(
    "recipe",
    [
        [
            "preset=pretrained",
            "detector=sum",
            "forecast.enabled=false",
            "trunk.frozen.hidden=8",
            "trunk.frozen.stages=last",
        ],
        ["model=timm", "model.architecture=test_efficientnet", "model.weights=null", "split=single", "detector=cosine"],
        ["preset=finetune", "model.architecture=test_resnet", "model.weights=null", "files.max_decoded_gb=0"],
        [
            "preset=defects",
            "model=timm",
            "model.architecture=test_resnet",
            "model.weights=null",
            "detector.bank_size=99",
        ],
    ],
    ids=["frozen", "fine-tuned", "preset=finetune from files", "preset=defects"],
)
def test_a_pretrained_backbone_from_photos_to_predictions(tmp_path, recipe):
    write_images(tmp_path / "photos", class_images(22))
    succeed("run", *PHOTOS, *recipe)
    succeed("export", *PHOTOS, *recipe, "out=bundle")
    succeed("predict", "bundle=bundle", "images=photos/ant", "out=a.csv", "tpr=0.5", "page=a.html", "examples=photos")
    on_gpu, on_cpu = (
        oodlo.load("bundle", device=each, precision="32-true").predict("photos/ant") for each in ("cuda", "cpu")
    )
    np.testing.assert_allclose(on_gpu.scores, on_cpu.scores, atol=0.05 * on_cpu.scores.std())


def test_scoring_halves_its_batch_when_memory_runs_out(monkeypatch):
    succeed("train", *FEW)
    monkeypatch.setattr(CARD, "largest_batch", 15)
    assert "Going on with 10 images at a time" in succeed("evaluate", *FEW).err
    assert_as_on_the_cpu(*FEW)


def test_training_names_what_to_change_and_the_sweep_goes_on(monkeypatch):
    monkeypatch.setattr(CARD, "largest_batch", 60)
    assert "Lower recipe.batch_size (now 100)" in refused("train", "-m", *FEW, "recipe.batch_size=100,20")
    assert "Members: 2 done, 2 failed" in succeed("status").out


def test_scoring_has_no_tf32_and_no_timed_kernels(monkeypatch):
    seen, run_trunk = set(), Classifier.run_trunk

    def watching(self, *arguments):
        if not self.training and arguments[0].is_cuda:  # Finding a network's layers on the CPU is no scoring.
            seen.add((torch.backends.cudnn.benchmark, torch.backends.cudnn.conv.fp32_precision))
        return run_trunk(self, *arguments)

    monkeypatch.setattr(Classifier, "run_trunk", watching)
    succeed("run", *FEW, "trainer.precision=32")
    assert seen == {(False, "ieee")}
    assert (torch.backends.cudnn.benchmark, torch.backends.cudnn.conv.fp32_precision) == (True, "tf32")


@pytest.mark.parametrize("preset", ["photos", "defects"])
def test_the_presets_of_transformers(preset):
    config = {"model_type": "dinov2", "hidden_size": 32, "num_hidden_layers": 4, "num_attention_heads": 2}
    processor = {"size": 32, "do_normalize": False}
    write_files(Path("net"), {"config.json": json.dumps(config | {"patch_size": 4})})
    write_files(Path("net"), {"preprocessor_config.json": json.dumps(processor)})
    write_images(Path("photos"), class_images(22))
    own = [*PHOTOS, f"preset={preset}", "model.architecture=net", "model.weights=null", "forecast.enabled=false"]
    succeed("run", *own)
    succeed("export", *own, "out=bundle")
    on_gpu, on_cpu = (oodlo.load("bundle", device=each, precision="32-true") for each in ("cuda", "cpu"))
    CARD.largest_host_product = 0
    scores = on_gpu.predict("photos/ant").scores
    if preset == "defects":  # The search compares 64 patches of an image with thousands.
        assert CARD.largest_host_product < 64 * 1000 * 32
    np.testing.assert_allclose(scores, on_cpu.predict("photos/ant").scores, atol=0.05 * scores.std())


def test_the_heads_input_is_whitened_on_the_device(monkeypatch):
    write_images(Path("photos"), class_images(22))
    found, step = [], oodlo.LeaveOutModule.on_train_batch_start

    def watching(self, *arguments):
        found.append(CARD.largest_host_product)
        CARD.largest_host_product = 0
        return step(self, *arguments)

    monkeypatch.setattr(oodlo.LeaveOutModule, "on_train_batch_start", watching)
    frozen = ["preset=pretrained", "forecast.enabled=false", "trainer.max_steps=4"]
    succeed("train", *PHOTOS, *frozen)
    assert found[1:] == [0, 0, 0]
