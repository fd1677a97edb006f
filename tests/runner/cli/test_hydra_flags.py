"""Hydra's own flags."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import TINY, only, refused, succeed, write_files


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("run --info", "Installed Hydra Plugins"),
        ("run model=resnet18 --info defaults-tree", "model: resnet18"),
        ("run -m split.k=2,3 -i config", "split:"),
        ("run --hydra-help", "hydra/launcher"),
        ("--hydra-help", "hydra/launcher"),
        ("run model=resnet18 --cfg job -p model", "# @package model\nname: resnet18\n"),
        ("evaluate -r --cfg job --resolve -p scoring.precision", "auto\n"),
    ],
)
@pytest.mark.slow
def test_a_question_is_answered_and_nothing_runs(tmp_path, arguments, expected):
    assert expected in succeed(*arguments.split()).out
    assert list(tmp_path.iterdir()) == []


def test_the_whole_config_resolves():
    config = yaml.safe_load(succeed("run", "--cfg", "all", "--resolve").out)
    assert (config["paths"]["cache"], config["hydra"]["run"]["dir"][:12]) == ("runs/cache", "runs/logs/20")
    assert config["hydra"]["sweep"]["subdir"] == "${hydra.job.num}"
    assert "has no 'modle'" in refused("run", "--cfg", "job", "-p", "modle")


@pytest.mark.parametrize("flag", ["-cd", "--config-path"])
def test_a_primary_config_of_the_users_own(tmp_path, flag):
    write_files(tmp_path, {"mine/study.yaml": "defaults: [config, _self_]\nsplit: {k: 3}"})
    assert "3 to train" in succeed("run", flag, "mine", "-cn", "study", "--dry-run").out
    assert "no config named stdy" in refused("run", flag, "mine", "-cn", "stdy")


@pytest.mark.slow
def test_a_logged_config_runs_again(runs):
    logged = only(runs.glob("logs/*/.hydra"))
    assert "Already done: 3" in succeed("run", "-cp", logged, "paths.runs=runs", "--dry-run").out
    assert "Already done: 3" in succeed("run", *TINY, "--dry-run").out
    assert "use ensemble=NAME" in refused("run", "-cp", logged, "detector=energy", "--dry-run")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("oodlo e", ["evaluate", "export"]),
        ("oodlo run detector=ma", ["detector=mahalanobis", "detector=max_logit"]),
        ("oodlo run -m -n model=densenet_bc model.d", ["model.depth="]),
    ],
)
def test_bash_completes_commands_choices_and_keys(line, expected):
    script = f"""
        eval "$(oodlo -sc install=bash)"
        COMP_LINE='{line}' COMP_POINT={len(line)} COMP_CWORD={line.count(" ")}
        hydra_bash_completion; echo "${{COMPREPLY[@]}}"
    """
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.split() == expected
