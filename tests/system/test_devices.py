import os

import pytest
import torch
from support import TINY, call, finish, refused, start, succeed

from oodlo import OodloError
from oodlo.runner.jobs.leases import gpus_by_uuid
from oodlo.system import devices
from oodlo.training.collector import SetScores


@pytest.mark.parametrize(
    ("card", "remedy"),
    [((7, 0), "older CUDA"), ((7, 5), None), ((8, 9), None), ((10, 0), "newer CUDA"), ((12, 1), None)],
)
def test_a_card_needs_a_kernel_of_its_generation(monkeypatch, card, remedy):
    answers = {"is_available": True, "device_count": 1, "get_device_capability": card, "get_device_name": "X"}
    for name, answer in (answers | {"get_arch_list": ["sm_75", "sm_86", "sm_90a", "compute_120"]}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    if remedy:
        with pytest.raises(OodloError, match=remedy):
            devices.choose_device()
    else:
        assert devices.choose_device() == torch.device("cuda", 0)


@pytest.mark.slow
def test_a_job_that_slurm_gave_a_gpu_does_not_fall_back(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_JOB_GPUS", "3")
    assert "This job was given GPU 3, but torch can use no GPU" in refused("train", *TINY)
    assert not list(tmp_path.rglob("member.json"))
    succeed("train", *TINY, "trainer.accelerator=cpu", "member=0", "trainer.max_steps=1")
    assert "trained on cpu" in succeed("status").out


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.exhaustive
def test_a_job_that_leased_a_gpu_does_not_fall_back(launcher):
    command = ["train", "-m", f"hydra/launcher={launcher}", *TINY, "member=0"]
    outcome = finish(start(*command, env=os.environ | {"CUDA_VISIBLE_DEVICES": "91"}))
    assert (outcome.status, "Finished" in outcome.err) == (1, False)
    assert "given GPU 91, but torch can use no GPU" in outcome.err


def test_a_gpu_that_auto_passes_over_is_named(monkeypatch, caplog):
    devices.choose_device()
    devices._warn_of_idle_gpus.cache_clear()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "91")
    assert "this runs on the CPU" in succeed("train", *TINY, "member=0", "trainer.max_steps=1").err


def test_two_allocations_do_not_share_the_lease_of_their_gpu_0(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    found = []
    for uuid in ("a1", "b2"):
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _, uuid=uuid: type("Card", (), {"uuid": uuid}))
        found.append(gpus_by_uuid())
    assert found == [{"a1": "0"}, {"b2": "0"}]


def test_marks_leave_their_device_before_they_become_float64():
    class OnMps(torch.Tensor):
        """Apple's GPUs have no float64, and give zeros for a move that also converts."""

        def to(self, where):
            plain = self.as_subclass(torch.Tensor)
            return plain.to(where) * (not isinstance(where, torch.Tensor))

    metric = SetScores()
    metric.update(torch.ones(2), torch.tensor([True, False]).as_subclass(OnMps))
    assert metric.compute()[:, 1].tolist() == [1, 0]


@pytest.mark.parametrize("error", ["oom", "other", "none"])
@pytest.mark.slow
def test_a_job_does_not_keep_its_tensors_for_the_rest_of_the_sweep(monkeypatch, error):
    from plugins import Hoarder

    monkeypatch.setenv("HOARDER", error)
    Hoarder.alive.clear()
    outcome = call("train", "-m", *TINY, "split.k=3", "trainer.callbacks=[{_target_:plugins.Hoarder}]")
    assert Hoarder.alive == [0, 0, 0]
    assert ("Lower recipe.batch_size" in outcome.err) == (error == "oom")
