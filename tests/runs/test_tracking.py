"""These read back what the real wandb client wrote in offline mode."""

import json
import struct
from collections import defaultdict
from dataclasses import dataclass, field

import pytest
import wandb
from support import SABOTEUR, TINY, call, finish, only, refused, settings_for, start, succeed
from wandb.proto.wandb_internal_pb2 import Record

from oodlo.runs.wandb_runs import check_login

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
    return found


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
            folder = (
                ensemble
                / ("" if run.header.job_type == "train" else "evaluations")
                / run.header.display_name.rpartition("/")[2]
            )
            if run.header.job_type == "train":
                assert folder.name == f"member-{run.config['member']}"
                assert [row["epoch"] for row in run.history] == [1, 2, 3]
                for row in run.history:
                    assert row["train/loss"] == pytest.approx(
                        row["train/cross_entropy"] + row["train/ood_term"], abs=1e-5
                    )
                    assert min(row["train/entropy_id"], row["train/entropy_ood"]) > 0
                assert sorted(run.artifacts["model"]) == ["member.json", "weights.safetensors"]
            else:
                results, row = json.loads((folder / "results.json").read_text()), only(run.history)
                assert run.config["swept"]["detector_epsilon"] == results["config"]["detector"]["epsilon"]
                assert row["accuracy"] == results["accuracy"]
                assert row["test/unseen_digits/auroc"] == results["ood"]["unseen_digits"]["auroc"]
                assert row["metrics.nrows"] == 3
                assert sum(row["scores/id.values"]) == results["sets"]["id"]["images"]
    succeed(*command)
    assert len(offline_runs(tmp_path / "runs")) == 8


def test_a_resumed_member_continues_its_run(tmp_path, monkeypatch):
    monkeypatch.setenv("SABOTAGE", "SIGTERM:6")
    assert call("train", *WANDB, SABOTEUR, "member=0").status == 143
    monkeypatch.delenv("SABOTAGE")
    succeed("train", *WANDB, SABOTEUR, "member=0")
    first, second = offline_runs(tmp_path / "runs")
    assert first.header.run_id == second.header.run_id
    assert (first.exit_code, second.exit_code) == (1, 0)
    assert [[row["epoch"] for row in run.history] for run in (first, second)] == [[1], [2, 3]]


def test_results_from_before_reach_a_logger_that_is_added_later(runs):
    succeed("run", *WANDB)
    assert [run.header.job_type for run in offline_runs(runs)] == ["evaluate"]


def test_a_missing_key_is_reported_before_any_job(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("NETRC", raising=False)
    assert "wandb login" in refused("run", "-m", *TINY, "logger=wandb", "logger.mode=online", "hydra/launcher=joblib")
    assert not (tmp_path / "runs").exists()
    (tmp_path / ".netrc").write_text("machine 127.0.0.1:9 login user password made-up-for-this-test")
    check_login(settings_for("logger=wandb", "logger.mode=online"))


@pytest.mark.slow
def test_a_ddp_job_has_one_run(tmp_path):
    assert finish(start("train", *WANDB, "member=0", "trainer.devices=2")).status == 0
    assert len(only(offline_runs(tmp_path / "runs")).history) == 3
