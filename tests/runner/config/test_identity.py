"""Every config key changes the ensemble's identity, or the evaluation's, or no result. List new keys here."""

import functools
import os

import pytest
import timm
import torch
import yaml
from support import TINY, class_images, csv_rows, only, scene, settings_for, succeed, write_images

from oodlo.runner.plans.evaluation import detector_identity, plan_evaluation
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.report.collect import Run
from oodlo.system.components import flattened
from oodlo.system.files import json_digest

PLAIN = ("data=folder", "data.root=photos", "split.k=3", "ood.noise_images=20", "ood.test=[uniform,blank]")
TIMM = (*PLAIN, "model=timm", "model.architecture=test_resnet", "model.weights=null", "model.size=8")
FROZEN = (*TIMM, "trunk=frozen")
IMPORTED = (*PLAIN, "checkpoint.path=a.pt", "checkpoint.mean=0", "checkpoint.deviation=1")
VALIDATED = (*PLAIN, "ood.validation=blank")
TUNED = (*VALIDATED, "detector=odin")
OUTLIERS = (*PLAIN, "outliers.path=odd")

# For each key, the config to start from and another value.
ENSEMBLE = {
    PLAIN: """seed=1 epoch_factor=2 data.root=others data.test=others data.validation=others data.test_fraction=0.3
        data.image_size=6 data.channels=1 data.validation_fraction=0.3 data.validation_seed=1 data.crop_padding=1
        data.flip=false data.group_by='[0-9]{2}.png' ood.validation=blank model.width=5 model._target_=plugins.linear
        split.k=4 split.seed=1 trunk.branch_depth=1 turns.outputs=head loss.margin=1 loss.beta=1
        loss._target_=plugins.nan_loss optimizer._target_=torch.optim.Adam schedule._target_=plugins.linear
        augmentation._target_=plugins.linear recipe.batch_size=7 recipe.ood_batch_size=7 recipe.learning_rate=1
        recipe.final_learning_rate=0 recipe.momentum=0 recipe.weight_decay=0 recipe.backbone_factor=1
        recipe.min_epoch_steps=9
        recipe.min_epoch_images=9 recipe.logit_norm=1 recipe.feature_norm=1 recipe.average_decay=0.5 outliers.path=odd
        selection.delta=1 selection.epsilon=0 selection.temperature=1 selection.objective=cross_entropy
        selection.score=entropy selection.max_ood_images=5 trainer.max_epochs=2 trainer.precision=32
        +module._target_=plugins.Doubled""",
    TIMM: "model.architecture=test_vit model.weights=a.pt model.size=6 model.crop_fraction=0.5 model.squash=true"
    " model.patches=4 model.tiles=2",
    FROZEN: """trunk.frozen.hidden=1 trunk.frozen.dropout=0 trunk.frozen.stages=last trunk.frozen.standardise=false
        trunk.frozen.shrinkage=1 trunk.frozen.blocks={} trainer.check_val_every_n_epoch=2""",
    IMPORTED: """checkpoint.path=b.pt checkpoint.mean=1 checkpoint.deviation=2 checkpoint.classes=[bee,ant,cat,dog]
        checkpoint.train=true checkpoint.weights=ema checkpoint.by_order=true""",
    (*PLAIN, "turns=head"): "turns.weight=2",
    (*PLAIN, "optimizer=muon"): "optimizer.sgd_momentum=0.5 optimizer.sgd_factor=2",
    OUTLIERS: "outliers.batch_size=3",
    (*PLAIN, "split=groups", "split.groups=[[0,1],[2,3]]"): "split.groups=[[0,3,2],[1]]",
}
EVALUATION = {
    PLAIN: """tpr=0.9 forecast.enabled=true calibration.folds=1 scoring.precision=32 scoring.max_images=1000
        detector.epsilon=0 detector.temperature=1 detector.objective=cross_entropy detector.score=entropy
        ood.test=[uniform] ood.noise_images=9 ood.sets.odd=odd ood.from_data=false scoring.max_fit_images=9
        shifted.sets.other=others shifted.corruptions=[blur]""",
    (*PLAIN, "model._target_=plugins.two_layers", "~model.width"): "scoring.feature_layer=1",
    (*PLAIN, "data.validation=others", "data.test=others"): "data.find_scenes=false data.group_by='.+'",
    FROZEN: "forecast.folds=2 forecast.enabled=false",
    IMPORTED: "ood.validation=uniform",
    (*IMPORTED, "ood.validation=uniform"): "selection.max_ood_images=5",
    TUNED: "tuning.epsilon=[0] tuning.temperature=[2] tuning.metric=auroc +tuning.options.k=[1]",
}
# These act only by changing the images, the labels or the partition, whose digests are in an identity.
THROUGH_THE_DATA = """data._target_ data.as_published data.layout data.class_level data.label_column data.similar_names
    files.skip_unreadable files.list_root files.array_layout files.encoding ood.cut_frame
    checkpoint.ensemble files.defects split.method model.revision"""
# Devices, batches and compiling change only the rounding. The softmax detectors' class is decided by their other keys.
NO_RESULT = """member trainer.accelerator trainer.devices trainer.enable_progress_bar scoring.batch_size compile
    jobs_per_gpu watchers objective ood.groups report.title report.table_per report.figures paths.data paths.runs
    paths.cache download.enabled download.mirror files.max_unpacked_gb data.name checkpoint.name model.name
    loss.name detector.name logger.name detector._target_
    name ensemble metrics report.rows report.metrics report.digits report.baseline
    report.table report.average report.columns report.x report.images
    out format bundle images page examples maps masks allow force undo changed_code files.workers
files.max_decoded_gb"""


def cases(table):
    return [pytest.param(base, change, id=change) for base, changes in table.items() for change in changes.split()]


@pytest.fixture(scope="module")
def run_for(tmp_path_factory):
    home, loader = tmp_path_factory.mktemp("identity"), SetLoader()
    write_images(home / "photos", class_images(20) | {"ood/own/a.png": scene(1, 8)})
    others = class_images(20, seed=1)
    write_images(home / "others", {name.replace("/", "/new"): image for name, image in others.items()})
    write_images(home / "odd", {"a.png": scene(2, 8)})
    for name in "ab":
        torch.save(timm.create_model("test_resnet").state_dict(), home / f"{name}.pt")

    @functools.cache
    def planned(overrides):
        os.chdir(home)
        settings = settings_for(*overrides)
        ensemble = plan_ensemble(settings, loader)
        evaluation = plan_evaluation(ensemble, loader)
        return Run(evaluation.folder, None, 0, settings.plain(), ensemble.identity, evaluation.facts, {}, "")

    return planned


@pytest.mark.parametrize(("base", "change"), cases(ENSEMBLE))
@pytest.mark.slow
def test_a_key_that_decides_the_weights_names_another_ensemble(run_for, base, change):
    assert run_for((*base, change)).folder.ensemble.path.name[-12:] != run_for(base).folder.ensemble.path.name[-12:]


@pytest.mark.parametrize(("base", "change"), cases(EVALUATION))
@pytest.mark.slow
def test_a_key_that_decides_a_figure_names_another_evaluation_of_the_same_ensemble(run_for, base, change):
    before, after = run_for(base).folder, run_for((*base, change)).folder
    assert before.ensemble.path == after.ensemble.path
    assert before.path.name[-12:] != after.path.name[-12:]


@pytest.mark.parametrize(("base", "change"), cases(ENSEMBLE) + cases(EVALUATION))
@pytest.mark.slow
def test_the_report_averages_runs_only_if_they_differ_in_a_seed(run_for, base, change):
    before, after = run_for(base), run_for((*base, change))
    is_averaged = before.images == after.images and before.setting == after.setting
    assert is_averaged == (change in ("seed=1", "split.seed=1"))


def test_every_key_is_listed():
    changes = " ".join([*ENSEMBLE.values(), *EVALUATION.values(), THROUGH_THE_DATA, NO_RESULT]).split()
    listed = {change.lstrip("+").partition("=")[0] for change in changes}
    listed |= {
        key.rpartition(".")[0]
        for key in listed
        if key.startswith(("ood.sets.", "shifted.sets.", "tuning.options.", "trunk.frozen."))
    }
    keys = set()
    for base in (PLAIN, FROZEN):
        config = yaml.safe_load(succeed("run", *base, "--cfg").out)
        keys |= {key for key, _ in flattened(config)} | {"ood.sets", "ood.groups", "tuning.options"}
    assert keys - listed == {"augmentation.crop_padding", "augmentation.flip"}  # Options of a `_target_` always count.


@pytest.mark.slow
def test_a_sweep_over_the_target_tpr_has_a_row_for_each(runs):
    succeed("run", "-m", *TINY, "tpr=0.8,0.95")
    rows = csv_rows(only(runs.glob("report/tables/*-promises.csv")))
    assert [(row["tpr"], float(row["Promised"])) for row in rows] == [("0.8", 80), ("0.95", 95)]
    assert float(rows[0]["Accepted"]) < float(rows[1]["Accepted"])
    assert "gives the same results as" in succeed("run", "-m", *TINY, "jobs_per_gpu=1,2", "--dry-run").err


# As release 0fe0a22 computes them.
RELEASED_DETECTORS = """
    ash:c248c39a block_sum:19ad3739 blocks:ac2e0d4a cosine:174450e0 dice:2b5253b9 energy:f41e6753 fdbd:5fb6a88d
    gen:c7e3f650 guarded:a3ad8015 hybrid:68265fc5 knn:c559b26b mahalanobis:93b24284 max_logit:3978fcdc
    msp:77e0197c neighbours:3ffd7b5e nnguide:52db2a0a odin:6c1496a8 openmax:ad63a88f paper:916080ec
    react:444cfdd7 rmds:d9c015e6 she:844dc795 sum:c31ebf7b typicality:a879bec5
    unit_mahalanobis:5257eddd vim:f7b5d76c"""
EARLIER_DEFAULTS = {"ash": ["detector.pooled=false"], "react": ["detector.pooled=false"]}
EARLIER_DEFAULTS["openmax"] = ["detector.tailsize=25", "detector.alpha=10", "detector.euclid_weight=1.0"]


@pytest.mark.parametrize("entry", RELEASED_DETECTORS.split())
def test_a_released_detector_finds_its_stored_evaluations(entry):
    name, digest = entry.split(":")
    settings = settings_for(f"detector={name}", "ood.validation=uniform", *EARLIER_DEFAULTS.get(name, ()))
    assert json_digest(detector_identity(settings)).startswith(digest)
