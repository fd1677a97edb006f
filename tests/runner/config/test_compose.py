import inspect
import subprocess
import sys

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.types import RunMode
from omegaconf import OmegaConf
from pytorch_lightning import Trainer
from support import TINY, call, cifar10_files, refused, results_in, settings_for, succeed, write_files

from oodlo.detectors.spec import SCORE_NAMES
from oodlo.method.scores import SCORES
from oodlo.runner.cli.help import COMMANDS
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.config.trainer import ARGUMENTS


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("detector.epsilom=1", "Did you mean 'detector.epsilon'?"),
        ("+detector.epsilom=1", "Did you mean 'detector.epsilon'?"),
        ("modle=small", "Did you mean 'model'?"),
        ("detecter.epsilon=1", "Did you mean 'detector'?"),
        ("model=densenet_bc model.dept=40", "Did you mean 'model.depth'?"),
        ("+model.widht=3", "Unknown config key 'model.widht'"),
        ("+loss.betta=3", "Unknown config key 'loss.betta'"),
        ("+data.flipp=true", "Unknown config key 'data.flipp'"),
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'?"),
        ("model=densenet", "Did you mean 'densenet_bc'?"),
        ("split.k=8", "split.k between 2 and 7"),
        ("split.k=1", "split.k between 2 and 7"),
        ("member=5", "the members are 0 to 4"),
        ("member=-1", "the members are 0 to 4"),
        ("member=first", "Give a member's number, or all"),
        ("member=1", "Leave `member` out"),
        (
            "detector.epsilon=-0.1",
            "detector.epsilon=-0.1 is not valid: it should be greater than or equal to 0",
        ),
        ("detector.epsilon=2", "divide by 255"),
        ("detector.epsilon=nan", "finite"),
        ("detector.temperature=0", "greater than 0"),
        ("detector.score=entrpy", "Did you mean 'entropy'?"),
        ("loss.beta=-1", "beta must be 0 or more"),
        ("loss.beta=lots", "loss.beta must be a number"),
        ("model=densenet_bc model.depth=41", "6n + 4"),
        ("model._target_=nowhere.Net", "cannot be imported"),
        ("ood.test=[svnh]", "Did you mean 'svhn'?"),
        ("ood.sets.mine=nowhere", "nowhere"),
        ("split=explicit", "split.parts has no value"),
        ("split.parts=[[0,1],[2,3]]", "needs split=explicit"),
        ("split=explicit split.parts=[[0,1,2],[3,4,5,6]] split.k=3", "Leave split.k out"),
        ("split=explicit split.parts=[[0,1,2],[3,4,5,9]]", "the class '9'"),
        ("split=groups", "no groups"),
        ("split.k=2,3", "Add -m"),
        ("hydra/launcher=joblib", "Add -m"),
        ("trainer.devices=auto", "number of devices"),
        ("trainer.max_time=00:00:01:00", "Stop the job instead"),
        ("paths.runs=", "is empty"),
        ("seed", "KEY=VALUE"),
        ("seed=(1", "cannot read the override"),
        ("seed=${nothing}", "nothing"),
    ],
)
@pytest.mark.slow
def test_a_bad_config_gives_one_message_and_writes_nothing(tmp_path, overrides, message):
    error = refused("run", *overrides.split())
    assert message in error
    assert error.count("\n") == 1
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_missing_sets_stop_the_run_before_training_and_are_all_named(tmp_path):
    write_files(tmp_path / "data", cifar10_files()[0])
    message = refused("run", "data=cifar10")
    for file in ("iSUN", "Imagenet", "Imagenet_resize", "LSUN", "LSUN_resize"):
        assert f"put it at {tmp_path}/data/{file}.tar.gz" in message
    assert not (tmp_path / "runs/ensembles").exists()
    assert "test set itself" in refused("run", "data=cifar10", "ood.validation=null", "ood.test=[cifar10]")


def test_two_overrides_give_the_papers_recipe():
    settings = settings_for("data=cifar10", "model=densenet_bc")
    assert settings.recipe.plain(exclude_defaults=True) == {
        "batch_size": 100,
        "ood_batch_size": None,
        "learning_rate": 0.1,
        "final_learning_rate": 1e-4,
        "momentum": 0.9,
        "weight_decay": 5e-4,
    }
    assert (settings.trainer.max_epochs, settings.split.k, settings.selection.delta) == (100, 5, 2)
    assert (settings.data.crop_padding, settings.data.flip, settings.loss.options["margin"]) == (4, True, 0.4)
    assert (settings.detector.epsilon, settings.detector.temperature, settings.detector.score) == (
        0.002,
        1000,
        "softmax_entropy",
    )
    assert settings.ood.validation == "isun"
    assert settings.ood.test == ["tin_crop", "tin_resize", "lsun_crop", "lsun_resize", "uniform", "gaussian"]


def test_the_lists_that_spare_importing_torch_are_complete():
    assert set(inspect.signature(Trainer).parameters) == ARGUMENTS
    assert set(SCORES) == set(SCORE_NAMES)


def test_paths_default_to_the_environment(monkeypatch, tmp_path):
    assert settings_for().paths.data == tmp_path / "data"
    monkeypatch.setenv("OODLO_DATA", "/sets")
    monkeypatch.setenv("OODLO_RUNS", "~/out")
    monkeypatch.setenv("HOME", "/home/someone")
    paths = settings_for().paths
    assert [str(paths.data), str(paths.runs), str(paths.cache)] == [
        "/sets",
        "/home/someone/out",
        "/home/someone/out/cache",
    ]


@pytest.mark.parametrize(
    "name",
    ["my runs", "a,b", "[x](y)", "a=b", "x~1", "~no such user", "données 猫", "it's", "2024", "true", "a\\b", "{a:b}"],
)
@pytest.mark.slow
def test_any_path_needs_only_shell_quoting(tmp_path, name):
    assert settings_for(f"paths.runs={name}").paths.runs == tmp_path / name


@pytest.mark.slow
def test_a_users_own_components_come_in_through_config_dir(tmp_path):
    own = {
        "data/stripes.yaml": "_target_: plugins.stripes\nclasses: 5",
        "model/linear.yaml": "_target_: my_networks.linear",
        "my_networks.py": "from plugins import linear",
        "loss/smooth.yaml": "_target_: plugins.smoothed_loss\nsmoothing: 0.1",
        "detector/max_logit.yaml": "defaults: [msp, _self_]\nname: max_logit\nscore: {_target_: plugins.max_logit}",
    }
    write_files(tmp_path / "mine", own)
    choices = ["data=stripes", "model=linear", "loss=smooth", "detector=max_logit"]
    succeed("run", "--config-dir", "mine", *choices, "trainer.max_epochs=2", "scoring.max_images=100")
    results = results_in(tmp_path)
    assert results["ensemble"].startswith("stripes-linear-smooth-k5-")
    assert results["accuracy"] == 100
    assert list(results["ood"]) == ["uniform", "gaussian"]


def test_a_users_config_wins_over_a_built_in_one_of_its_name(tmp_path):
    write_files(tmp_path, {"mine/model/small.yaml": "_target_: plugins.linear"})
    outcome = succeed("run", "--config-dir", "mine", "--cfg")
    assert "plugins.linear" in outcome.out
    assert "takes the place of the built-in config" in outcome.err
    write_files(tmp_path, {"mine/config.yaml": "seed: 1"})
    assert "would replace all of oodlo's defaults" in refused("run", "--config-dir", "mine")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    assert f"oodlo {command} " in succeed(command, "--help").out.partition("example")[2]
    assert command in succeed("--help").out


def test_a_misspelt_command_is_answered():
    outcome = call("trian")
    assert (outcome.status, "Did you mean 'train'?" in outcome.err) == (2, True)


def test_cfg_prints_the_config():
    assert "depth: 100" in succeed("train", "model=densenet_bc", "--cfg", "job", "--resolve").out


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["status"],
        ["run", "detector.epsilon=-1"],
        ["run", "split.k=9"],
        ["run", "-m", "-n", *TINY],
    ],
)
@pytest.mark.slow
def test_quick_answers_do_not_import_torch(runs, arguments):
    script = "import atexit, sys\natexit.register(lambda: print('torch' in sys.modules))\n"
    script += "from oodlo.runner.cli.main import main\nmain()"
    process = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)
    assert process.stdout.splitlines()[-1] == "False"
    assert "Traceback" not in process.stderr


@pytest.mark.slow
def test_the_preset_multiplies_whatever_sets_the_epochs_and_yields_to_overrides():
    settings = settings_for("preset=scratch", "experiment=cifar10_cpu")
    assert (settings.trainer.max_epochs, settings.member_count, settings.detector.name) == (60, 1, "guarded")
    settings = settings_for("preset=scratch", "trainer.max_epochs=2", "detector=msp", "optimizer=sgd")
    assert (settings.trainer.max_epochs, settings.detector.name, settings.optimizer.name) == (12, "msp", "sgd")
    assert settings_for("epoch_factor=2", "trainer.max_epochs=3") == settings_for("trainer.max_epochs=6")
    for factor in ("0", "1.5", "true"):
        assert "whole number" in refused("run", f"epoch_factor={factor}")


@pytest.mark.parametrize("override", ["preset=null", "experiment=null", "model=3"])
def test_a_group_takes_only_names(override):
    assert "name of a choice" in refused("run", override)


@pytest.mark.parametrize("mode", list(RunMode))
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["seed=3", "detector=knn", "+ood.sets.a=b", "hydra.run.dir=here", "~metrics", "recipe={momentum:0.5}"],
        ["experiment=main_table", "size=fast", "trainer.max_epochs=2", "hydra/launcher=joblib", "hydra.job.name=x"],
    ],
)
def test_a_config_is_what_hydra_itself_composes_however_often_it_is_asked_for(overrides, mode):
    loader = Composer(Invocation([])).hydra.loader
    expected = ConfigLoaderImpl(loader.get_search_path()).load_configuration("config", overrides, mode)
    loader.load_configuration("config", [*overrides, "split.k=3"], mode).seed = 9
    composed = loader.load_configuration("config", overrides, mode)
    assert OmegaConf.to_container(composed) == OmegaConf.to_container(expected)
    assert OmegaConf.is_struct(composed)
