import json
import os
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from support import SABOTEUR, TINY, finish, only, results_in, scores_in, start, succeed, weights_in

# A margin at which the hinge is on in some steps and off in others, so that each device's own means would differ.
LINEAR = [
    *TINY[1:],
    "model._target_=plugins.linear",
    "~model.width",
    "trainer.precision=32",
    "loss.beta=1",
    "recipe.learning_rate=0.02",
    "selection.max_ood_images=101",
]


AIDED = ["turns=classes", "recipe.average_decay=0.9", "recipe.feature_norm=0.5", "augmentation=rand"]


@pytest.mark.slow
@pytest.mark.parametrize("aids", [[], AIDED])
def test_two_processes_train_the_member_that_one_does(tmp_path, aids):
    succeed("train", *LINEAR, *aids, "member=0", "paths.runs=one")
    succeed("train", *LINEAR, *aids, "member=0", "paths.runs=two", "trainer.devices=2")
    one, two = (safetensors.torch.load(only(weights_in(tmp_path / name))) for name in ("one", "two"))
    torch.testing.assert_close(two, one, atol=1e-5, rtol=1e-5)
    one, two = (
        json.loads(only(tmp_path.glob(f"{name}/ensembles/*/*/member.json")).read_text()) for name in ("one", "two")
    )
    assert (one["devices"], two["devices"]) == (1, 2)
    assert two["validation"] == one["validation"]


@pytest.mark.slow
def test_two_processes_evaluate_as_one_does_on_sets_of_odd_size(runs):
    outcomes = []
    for devices in (1, 2):
        shutil.rmtree(only(runs.glob("ensembles/*/evaluations")))
        succeed(
            "evaluate",
            *TINY,
            "scoring.max_images=201",
            f"trainer.devices={devices}",
            f"paths.cache=cache{devices}",
        )
        outcomes.append((results_in(runs), scores_in(runs)))
    (one, scores), (two, shared_scores) = outcomes
    assert (two["accuracy"], two["ood"]) == (one["accuracy"], one["ood"])
    for name in scores:
        assert len(shared_scores[name]) == 201
        np.testing.assert_array_equal(shared_scores[name], scores[name])


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib"])
@pytest.mark.exhaustive
def test_ddp_under_multirun_runs_each_job_once(tmp_path, launcher):
    outcome = finish(start("run", "-m", *TINY, "split=single", "trainer.devices=2", f"hydra/launcher={launcher}"))
    assert "1 trained, 1 evaluated, 0 already done, 0 failed" in outcome.out, outcome.err
    assert len(list(tmp_path.glob("runs/logs/*"))) == 1
    assert [member["devices"] for member in results_in(tmp_path)["members"]] == [2]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_killed_ddp_job_fails_and_resumes_bit_identical(tmp_path):
    command = ["train", *TINY, SABOTEUR, "member=0", "trainer.devices=2"]
    succeed(*command, "paths.runs=reference")
    killed = finish(start(*command, env=os.environ | {"SABOTAGE": "SIGKILL:6"}))
    assert killed.status == 1
    assert "resumes after epoch 1" in finish(start(*command)).err
    assert weights_in(tmp_path / "runs") == weights_in(tmp_path / "reference")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_one_process_fits_the_detector(runs, tmp_path):
    (tmp_path / "mine/detector").mkdir(parents=True)
    (tmp_path / "mine/detector/witness.yaml").write_text("_target_: plugins.FitWitness\n")
    outcome = finish(start("evaluate", "--config-dir", "mine", *TINY, "detector=witness", "trainer.devices=2"))
    assert outcome.status == 0, outcome.err
    assert len((tmp_path / "fitted_by.txt").read_text().split()) == 1
