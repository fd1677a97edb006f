import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from support import TINY, finish, start

HERE = Path(__file__).parent
KNOWN_TORCH = "2.14."
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not version("torch").startswith(KNOWN_TORCH),
        reason=f"the simulated device uses private parts of torch {KNOWN_TORCH}x, and this is {version('torch')}",
    ),
]


def with_card(tmp_path, visible="0", **card):
    paths = os.pathsep.join([str(HERE / "site"), os.environ["PYTHONPATH"]])
    own = {"PYTHONPATH": paths, "SIMULATED_CUDA": json.dumps(card), "CUDA_VISIBLE_DEVICES": visible}
    return {name: value for name, value in os.environ.items() if "XDIST" not in name} | own | {"TMPDIR": str(tmp_path)}


def test_every_path_on_the_device(tmp_path):
    command = [sys.executable, "-m", "pytest", HERE / "on_device.py", "-q", "--tb=short", "-p", "no:cacheprovider"]
    outcome = subprocess.run(command, env=with_card(tmp_path), capture_output=True, text=True, check=False, timeout=900)
    assert outcome.returncode == 0, outcome.stdout[-8000:]


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_jobs_take_turns_on_a_leased_gpu_and_really_use_it(tmp_path, launcher):
    command = ["train", "-m", f"hydra/launcher={launcher}", *TINY, "trainer.max_steps=1"]
    command += [
        "trainer.callbacks=[{_target_:plugins.Witness}]",
        *(["hydra.launcher.n_jobs=2"] * (launcher == "joblib")),
    ]
    outcome = finish(start(*command, env=with_card(tmp_path, "91")))
    assert outcome.status == 0, outcome.err
    first, second = (line.split() for line in Path("witness.txt").read_text().splitlines())
    assert (first[0], second[0]) == ("91", "91")
    assert float(first[3]) < float(second[2])
    assert {json.loads(path.read_text())["device"] for path in tmp_path.rglob("member.json")} == {"cuda"}


@pytest.mark.exhaustive
def test_check_passes_on_a_good_card_and_names_one_that_is_too_old(tmp_path):
    good = finish(start("check", env=with_card(tmp_path)))
    assert good.status == 0, good.out + good.err
    assert "ok   GPU 0: Simulated GPU, sm_80, 16 GB. It trains on cuda in bf16-mixed" in good.out
    old = finish(start("check", env=with_card(tmp_path, capability=[7, 0])))
    assert old.status == 1
    assert "is sm_70" in old.out
    assert "torch for an older CUDA" in old.out


@pytest.mark.parametrize("command", [["check"], ["train", *TINY]], ids=["check", "under-lightning"])
def test_a_driver_that_is_too_old_is_named(tmp_path, command):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 535.104")
    (tmp_path / "nvidia-smi").chmod(0o755)
    environment = with_card(tmp_path, starts=False) | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    environment["PYTORCH_NVML_BASED_CUDA_CHECK"] = str(int("train" in command))  # Lightning's import sets this.
    outcome = finish(start(*command, env=environment))
    assert (outcome.status, "Traceback" in outcome.err) == (1, False)
    assert "The driver 535.104 is too old for CUDA" in outcome.out + outcome.err
