"""These read back what the real wandb client wrote in offline mode."""

import json
import struct
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
import yaml
from support import (
    SABOTEUR,
    TINY,
    call,
    finish,
    only,
    refused,
    results_in,
    settings_for,
    start,
    succeed,
    wait_until,
    write_files,
)
from wandb.proto.wandb_internal_pb2 import Record

from oodlo.runner.tracking.wandb_runs import check_wandb, opened_run

WANDB = [*TINY, "logger=wandb", "logger.mode=offline"]


@pytest.fixture(autouse=True)
def _fresh_client():
    yield
    wandb.teardown()


def records(path):
    """A .wandb file is a LevelDB log: blocks of 32 KiB, in which each piece has a header of 7 bytes."""
    content, at, message = path.read_bytes(), 7, b""
    while at + 7 <= len(content):
        if (room := -at % 32768) < 7:
            at += room
        _, length, kind = struct.unpack_from("<IHB", content, at)
        message += content[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):  # Whole, or the last piece.
            yield Record.FromString(message)
            message = b""


@dataclass
class Run:
    header: object = None
    config: dict = field(default_factory=dict)
    history: list = field(default_factory=list)
    artifacts: dict = field(default_factory=dict)
    exit_code: int | None = None


def offline_runs(runs):
    found = []
    wandb.teardown()  # Its service may still be writing after `finish` has returned.
    for path in sorted(runs.glob("wandb/offline-run-*/*.wandb")):
        run = Run()
        for record in records(path):
            kind = record.WhichOneof("record_type")
            if kind == "run":
                run.header = record.run
                run.config |= {item.key: json.loads(item.value_json) for item in record.run.config.update}
            elif kind == "history":
                run.history.append(
                    {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
                )
            elif kind == "artifact":
                run.artifacts[record.artifact.type] = [entry.path for entry in record.artifact.manifest.contents]
            elif kind == "exit":
                run.exit_code = record.exit.exit_code
        found.append(run)
    return sorted(found, key=lambda run: run.header.start_time.ToNanoseconds())  # A folder's name has only the second.


@pytest.mark.parametrize("launcher", ["basic", pytest.param("joblib", marks=pytest.mark.slow)])
def test_each_job_has_one_run_with_its_group_config_and_metrics(tmp_path, launcher):
    command = [
        "run",
        "-m",
        *WANDB,
        "loss.beta=0.2,1",
        "detector.epsilon=0,0.002",
        "logger.log_weights=true",
        f"hydra/launcher={launcher}",
    ]
    succeed(*command)
    groups = defaultdict(list)
    for run in offline_runs(tmp_path / "runs"):
        groups[run.header.run_group].append(run)
    assert (
        len(table_of(tmp_path / "runs", only(groups.pop("sweep over loss.beta, detector.epsilon")), "sweep/table")) == 4
    )
    assert set(groups) == {path.name for path in tmp_path.glob("runs/ensembles/*")}
    assert len({run.header.run_id for group in groups.values() for run in group}) == 8

    for name, group in groups.items():
        ensemble = tmp_path / "runs/ensembles" / name
        beta = json.loads((ensemble / "ensemble.json").read_text())["config"]["loss"]["beta"]
        assert sorted(run.header.job_type for run in group) == ["evaluate", "evaluate", "train", "train"]
        for run in group:
            assert (run.exit_code, run.config["loss"]["beta"], run.config["swept"]["loss_beta"]) == (
                0,
                beta,
                beta,
            )
            assert run.config["scoring" if run.header.job_type == "evaluate" else "trainer"]["precision"] == "auto"
            if run.header.job_type == "train":
                assert run.header.display_name == f"beta={beta:g} member-{run.config['member']}"
                assert [row["epoch"] for row in run.history] == [1, 2, 3]
                for row in run.history:
                    assert row["train/loss"] == pytest.approx(
                        row["train/cross_entropy"] + row["train/ood_term"], abs=1e-5
                    )
                    assert min(row["train/entropy_id"], row["train/entropy_ood"]) > 0
                assert sorted(run.artifacts["model"]) == ["member.json", "weights.safetensors"]
            else:
                epsilon = run.config["swept"]["detector_epsilon"]
                assert run.header.display_name == f"beta={beta:g} epsilon={epsilon}"
                folder = only(ensemble.glob(f"evaluations/*-eps{epsilon}-*"))
                results, row = json.loads((folder / "results.json").read_text()), only(run.history)
                assert run.config["swept"]["detector_epsilon"] == results["config"]["detector"]["epsilon"]
                assert row["accuracy"] == results["accuracy"]
                assert row["test/unseen_digits/auroc"] == results["ood"]["unseen_digits"]["auroc"]
                assert row["metrics.nrows"] == 3
                assert sum(row["scores/id.values"]) == results["sets"]["id"]["images"]
    succeed(*command)
    assert len(offline_runs(tmp_path / "runs")) == 9


@pytest.mark.slow
def test_a_resumed_member_continues_its_run(tmp_path, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "SIGTERM:6")
    assert call("train", *WANDB, SABOTEUR, "member=0").status == 143
    monkeypatch.delenv("SABOTAGE")
    succeed("train", *WANDB, SABOTEUR, "member=0")
    first, second = offline_runs(tmp_path / "runs")
    assert first.header.run_id == second.header.run_id
    assert second.header.resume
    assert (first.exit_code, second.exit_code) == (1, 0)
    assert [[row["epoch"] for row in run.history] for run in (first, second)] == [[1], [2, 3]]


@pytest.mark.slow
def test_results_from_before_reach_a_logger_that_is_added_later(runs):
    succeed("run", *WANDB)
    assert sorted(run.header.job_type for run in offline_runs(runs)) == ["evaluate", "train", "train"]


def test_a_failed_job_does_not_wait_out_an_outage(monkeypatch):
    outage_is_over = threading.Event()
    finished = []
    run = SimpleNamespace(finish=lambda status: finished.append((status, outage_is_over.wait(20))))
    monkeypatch.setattr(wandb, "init", lambda **_: run)
    monkeypatch.setattr("oodlo.runner.tracking.wandb_runs._FAILED_FINISH_SECONDS", 0.01)
    with pytest.raises(ZeroDivisionError), opened_run(settings_for(*WANDB)):
        raise ZeroDivisionError
    assert not finished
    outage_is_over.set()
    assert wait_until(lambda: finished) == [(1, True)]


def test_a_missing_key_is_reported_before_any_job(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("NETRC", raising=False)
    assert "wandb login" in refused("run", "-m", *TINY, "logger=wandb", "logger.mode=online", "hydra/launcher=joblib")
    assert not (tmp_path / "runs").exists()
    (tmp_path / ".netrc").write_text("machine 127.0.0.1:9 login user password made-up-for-this-test")
    check_wandb(settings_for("logger=wandb", "logger.mode=online"))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_ddp_job_has_one_run(tmp_path):
    assert finish(start("train", *WANDB, "member=0", "trainer.devices=2")).status == 0
    assert len(only(offline_runs(tmp_path / "runs")).history) == 3


def test_wandbs_own_offline_setting_is_heeded(runs, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    write_files(Path(), {"wandb/settings": "[default]\nmode = offline\n"})
    succeed("evaluate", *TINY, "logger=wandb")
    assert only(offline_runs(runs)).header.job_type == "evaluate"


@pytest.mark.parametrize("bad", ["logger.project=a/b", f"logger.tags=[{'x' * 65}]"])
def test_a_name_that_wandb_refuses_stops_the_command_before_any_job(tmp_path, bad):
    assert "W&B refuses" in refused("run", *WANDB, bad)
    assert not (tmp_path / "runs").exists()


def test_a_deleted_run_is_replaced(runs, monkeypatch):
    real = wandb.init

    def init(**options):
        if options["id"] == "gone":
            raise wandb.errors.CommError("run gone was previously created and deleted")
        return real(**options)

    monkeypatch.setattr(wandb, "init", init)
    with opened_run(settings_for(*WANDB), "gone") as run:
        assert run.id != "gone"


def table_of(runs, run, key):
    path = only(runs.glob(f"wandb/offline-run-*-{run.header.run_id}/files")) / run.history[0][f"{key}.path"]
    content = json.loads(path.read_text())
    return [dict(zip(content["columns"], row, strict=True)) for row in content["data"]]


@pytest.mark.slow
def test_each_ablation_gets_a_table_and_a_curve_with_the_row_that_they_share(runs):
    head = "# @package _global_\nhydra:\n  sweeper:\n    params:\n      detector."
    write_files(
        Path("mine/experiment"),
        {"a.yaml": f"{head}temperature: 1000,1", "b.yaml": f"{head}score: entropy,softmax_entropy"},
    )
    command = ["evaluate", "-m", "-cd", "mine", "experiment=a,b", *WANDB]
    assert "3 evaluated" in succeed(*command).out
    succeed(*command)
    a, b = sorted(
        (run for run in offline_runs(runs) if run.header.job_type == "sweep"), key=lambda run: run.header.display_name
    )
    by_temperature, by_score = (table_of(runs, run, "sweep/table") for run in (a, b))
    assert [row["detector.temperature"] for row in by_temperature] == [1000, 1]
    assert [row["detector.score"] for row in by_score] == ["entropy", "softmax_entropy"]
    shared = json.loads(only(runs.rglob("paper-softmax_entropy-*-T1000-*/results.json")).read_text())
    assert by_temperature[0]["auroc"] == by_score[1]["auroc"] == pytest.approx(shared["mean"]["auroc"])
    curve = table_of(runs, a, "sweep/curve_table")
    assert [(row["detector_temperature"], row["auroc"]) for row in curve] == [
        (1, by_temperature[1]["auroc"]),
        (1000, by_temperature[0]["auroc"]),
    ]


@pytest.mark.slow
def test_an_agents_trial_reports_the_objective_and_its_jobs_have_runs_of_their_own(tmp_path, monkeypatch):
    sweep = yaml.safe_load((Path(__file__).parents[2] / "experiments/wandb_sweep.yaml").read_text())
    agents = [f"--{key}={values['min']}" for key, values in sweep["parameters"].items()]
    monkeypatch.setenv("WANDB_SWEEP_ID", "thesweep")
    for trial in ("first", "again"):
        monkeypatch.setenv("WANDB_RUN_ID", trial)
        if trial == "again":  # An agent also writes its values to a file.
            Path("values.yaml").write_text("wandb_version: 1\nloss.beta: {value: 0.05}\nnote: {value: '7'}")
            monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", "values.yaml")
        succeed(*sweep["command"][2:-1], *TINY, *agents, "--recipe.ood_batch_size=None")
        wandb.teardown()
    found = {run.header.run_id: run for run in offline_runs(tmp_path / "runs")}
    assert sorted(run.header.job_type for run in found.values()) == ["evaluate", "train", "train", "trial", "trial"]
    assert {name for name, run in found.items() if run.header.sweep_id} == {"first", "again"}
    results = results_in(tmp_path)
    assert results["config"]["loss"]["beta"] == 0.05
    assert (found["first"].config["recipe.ood_batch_size"], found["again"].config["note"]) == (None, "7")
    for trial in ("first", "again"):
        assert found[trial].config["loss.beta"] == 0.05
        assert only(found[trial].history)[sweep["metric"]["name"]] == results["held_out"]["auroc"]


def test_the_bundle_becomes_an_artifact_if_asked_for(runs):
    succeed("export", *WANDB, "out=bundle")
    assert offline_runs(runs) == []
    succeed("export", *WANDB, "out=bundle", "logger.log_bundle=true")
    assert sorted(only(offline_runs(runs)).artifacts["bundle"]) == sorted(
        path.name for path in Path("bundle").iterdir()
    )


def test_each_ablation_has_all_its_points_under_short_names_and_finished_members_are_sent(tmp_path):
    small = [*TINY, "data=digits", "model=small", "trainer.max_epochs=2", "scoring.max_images=30"]
    small += ["experiment=ablation_epsilon", "detector.epsilon=0,0.002"]
    succeed("train", "-m", *small)
    succeed("run", "-m", *small, "logger=wandb")
    succeed("run", "-m", *small[:-2], "experiment=ablation_temperature", "detector.temperature=1,1000", "logger=wandb")
    by_id = {run.header.run_id: run for run in offline_runs(tmp_path / "runs")}
    evaluations = [run for run in by_id.values() if run.header.job_type == "evaluate"]
    for tag, key, values in (
        ("ablation_epsilon", "epsilon", [0, 0.002]),
        ("ablation_temperature", "temperature", [1, 1000]),
    ):
        assert sorted(run.config["detector"][key] for run in evaluations if tag in run.header.tags) == values
    assert len(evaluations) == 3
    assert {"epsilon=0", "temperature=1"} < {run.header.display_name for run in evaluations}
    assert not {"out", "bundle", "report", "paths", "tuning", "checkpoint"} & evaluations[0].config.keys()
    curves = [run.history for run in offline_runs(tmp_path / "runs") if run.header.job_type == "train"]
    assert [[row["epoch"] for row in rows if "val/accuracy" in row] for rows in curves].count([1, 2]) == 2


def test_a_watchers_figures_and_the_environments_tags_arrive(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_TAGS", "rebuttal,small")
    succeed("run", *WANDB, "split=single", "split.k=1", "name=Ours", "watchers=[{_target_:more_plugins.Figures}]")
    training, evaluation = sorted(offline_runs(tmp_path / "runs"), key=lambda run: run.header.job_type != "train")
    assert (list(training.header.tags), training.header.run_group) == (["rebuttal", "small"], "Ours")
    steps = [row["trainer/global_step"] for row in training.history if "val/own" in row]
    assert len(steps) == 3
    assert steps == sorted(set(steps))
    assert any("test/own" in row for row in evaluation.history)
