import ctypes
import os

import pytest
from support import call, finish, start

from oodlo.runner.jobs import checks


@pytest.fixture
def _no_training(monkeypatch):
    monkeypatch.setattr(checks, "try_device", lambda *_: "")


@pytest.mark.slow
def test_it_passes_here_and_leaves_nothing(tmp_path):
    outcome = call("check")
    assert outcome.status == 0, outcome.out
    assert "ok   Device: It trains on cpu" in outcome.out
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_a_read_only_store_fails(tmp_path):
    def heed_permissions():  # Even as root: PR_CAPBSET_DROP of CAP_DAC_OVERRIDE.
        if os.geteuid() == 0:
            ctypes.CDLL(None).prctl(24, 1)

    (tmp_path / "runs").mkdir(0o555)
    outcome = finish(start("check", "trainer.accelerator=mps", preexec_fn=heed_permissions))
    assert outcome.status == 1
    assert f"FAIL Run store: {tmp_path}/runs cannot be written: Permission denied. Set paths.runs" in outcome.out


@pytest.mark.usefixtures("_no_training")
def test_locks_that_do_nothing_a_full_disk_and_missing_data_fail(monkeypatch):
    monkeypatch.setattr(checks, "_LEAST_GB", 1e9)
    out = call("check", "data=cifar10").out
    assert "GB free. Free some space" in out
    assert "FAIL Data: cifar-10-python.tar.gz is not under" in out
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    assert "Locks do not work" in call("check").out


@pytest.mark.usefixtures("_no_training")
def test_a_missing_login_fails_only_if_wandb_is_asked_for(monkeypatch, tmp_path):
    import wandb

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_MODE", "online")
    wandb.teardown()
    unasked, asked = call("check"), call("check", "logger=wandb")
    wandb.teardown()
    assert (unasked.status, asked.status) == (0, 1)
    assert "note W&B" in unasked.out
    assert "wandb login" in asked.out
