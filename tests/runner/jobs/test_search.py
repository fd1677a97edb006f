import json
import re

import numpy as np
import optuna
import pytest
import yaml
from support import SABOTEUR, TINY, evaluated, finish, only, refused, start, succeed, wait_until

import oodlo

SEARCH = ["run", "experiment=search_margin", *TINY, "hydra.sweeper.sampler.n_startup_trials=2"]


@pytest.mark.slow
def test_the_objective_owes_nothing_to_the_test_images(runs):
    whole, _ = evaluated(*TINY, "detector=msp")
    other, _ = evaluated(*TINY, "detector=msp", "data._target_=plugins.digits_with_other_test_images")
    assert other["ensemble"] == whole["ensemble"]
    assert other["held_out"] == whole["held_out"]
    assert other["ood"]["validation_patches"] != whole["ood"]["validation_patches"]


@pytest.mark.slow
def test_a_search_finds_the_best_of_its_trials_and_a_repeat_does_nothing(runs):
    command = ["-m", "hydra/sweeper=optuna", *TINY, "hydra.sweeper.n_trials=4", "objective=detection_error"]
    command += ["detector.temperature=tag(log,interval(1,1000))", "detector.score=softmax,entropy"]
    command += ["hydra.sweeper.storage=sqlite:///search.db"]
    errors = [results["held_out"]["detection_error"] for results in oodlo.run(command)]
    best = yaml.safe_load(only(runs.rglob("optimization_results.yaml")).read_text())
    assert (len(errors), best["best_value"]) == (4, min(errors))
    assert "0 trained, 0 evaluated" in succeed("run", *command).out
    np.testing.assert_array_equal(
        [each.value for each in optuna.load_study(study_name="oodlo", storage="sqlite:///search.db").trials], errors
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_killed_search_goes_on_and_trains_nothing_twice(tmp_path):
    command = [*SEARCH, "hydra.sweeper.n_trials=4", SABOTEUR]
    first = start(*command)
    wait_until(lambda: len(list(tmp_path.rglob("member.json"))) >= 5)
    first.kill()
    finish(first)
    done = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("member.json")}
    out = succeed(*command).out
    assert f"{8 - len(done)} trained, 2 evaluated" in out
    assert {path: path.stat().st_mtime_ns for path in done} == done
    assert len(list(tmp_path.glob("runs/ensembles/*"))) == 4
    assert re.search(r"Best auroc on validation data: [\d.]+, with loss.beta=[\d.]+ loss.margin=", out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*SEARCH, "ood.validation=null"], "must not be steered by test images"),
        (["run", "-m", "hydra/sweeper=optuna"], "nothing to vary"),
        (["run", "hydra/sweeper=optuna"], "Add -m"),
        (["run", "-m", "loss.beta=interval(0,1)"], "add hydra/sweeper=optuna"),
        (["train", *SEARCH[1:]], "Use `oodlo run`"),
        ([*SEARCH, "loss.beta=tag(log,interval(0,1))"], "cannot be searched"),
    ],
)
@pytest.mark.slow
def test_a_bad_search_is_refused(arguments, message):
    assert message in refused(*arguments)


@pytest.mark.slow
def test_a_dry_run_estimates_from_members_of_the_same_workload(runs):
    for path in runs.rglob("member.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"seconds": 600}))
    out = succeed("train", "-m", "-n", *TINY, "loss.beta=0.2,1", "trainer.max_epochs=3,6", "model.width=4,5").out
    assert "14 to train" in out
    amount, unit = re.search(r"about ([\d.]+) (h|min) on the CPU .* for 6 of them", out).groups()
    minutes = float(amount) * {"h": 60, "min": 1}[unit]
    # Two of 3 epochs and four of 6, at 200 s. On so few images, the last batch of an epoch makes it a rough figure.
    assert minutes == pytest.approx(100, rel=0.15)


@pytest.mark.slow
def test_relative_paths_outlast_hydras_change_of_folder(tmp_path):
    from support import class_images, write_images

    write_images(tmp_path / "photos", class_images())
    command = ["data=folder", "data.root=photos", *TINY[:2], "trainer.max_epochs=1", "member=0", "hydra.job.chdir=true"]
    assert "1 trained" in finish(start("train", "-m", "hydra/launcher=joblib", *command)).out
