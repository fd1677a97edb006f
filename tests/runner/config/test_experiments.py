"""The paper's study: the jobs that each experiment lists, and all of it in miniature."""

import re
import subprocess
from pathlib import Path

import pytest
import timm
import torch
import yaml
from support import (
    TINY,
    cifar10_files,
    cifar100_files,
    class_images,
    csv_rows,
    pixels,
    png,
    refused,
    succeed,
    write_files,
    write_images,
)

from experiments.timing.imagenet import write_benchmark
from oodlo.data.datasets.catalogue import ARCHIVES

# The members to train and the evaluations to make at full size.
JOBS = {
    "ablation_splits": (38, 4),
    "ablation_split_type": (10, 2),
    "ablation_epsilon": (5, 6),
    "ablation_temperature": (5, 5),
    "ablation_loss": (15, 3),
    "ablation_score": (5, 6),
    "histogram_loss": (10, 2),
    "histogram_odin": (6, 4),
    "openood_scratch": (6, 6),
}


def counts(*overrides):
    out = succeed("run", "--dry-run", *overrides).out
    return tuple(map(int, re.search(r"(\d+) to train and (\d+) to evaluate", out).groups()))


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_a_dry_run_lists_the_jobs_without_any_data(name):
    assert counts(f"experiment={name}") == JOBS[name]


@pytest.mark.slow
def test_the_pretrained_size_adds_the_plain_control_and_three_seeds():
    assert counts("experiment=ablation_split_type", "size=pretrained") == (9, 9)


@pytest.mark.slow
def test_the_converged_size_trains_three_ensembles():
    assert counts("experiment=paper", "size=converged") == (15, 10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_imagenet_table_runs_in_miniature():
    write_benchmark(Path("data"), "imagenet", classes=6, training=240, others=24)
    torch.save(timm.create_model("test_resnet", num_classes=6).state_dict(), "tiny.pt")
    tiny = ["model=timm", "model.architecture=test_resnet.r160_in1k", "model.size=32", "report.figures=false"]
    succeed("run", "experiment=imagenet_detectors", *tiny, "checkpoint.path=tiny.pt", "scoring.max_fit_images=210")
    succeed("run", "experiment=imagenet_heads", *tiny, "model.weights=tiny.pt", "split.seed=0", "trainer.max_epochs=1")
    tables = [csv_rows(path) for path in sorted(Path("runs/report/tables").glob("*-summary.csv"))]
    assert list(map(len, tables)) == [10, 2]
    assert all(row["near AUROC"] and row["far AUROC"] for rows in tables for row in rows)
    assert "fitted on a sample of at most 210" in Path("runs/report/index.html").read_text()


@pytest.mark.slow
def test_openoods_ash_and_react_need_no_training_images():
    write_benchmark(Path("data"), "imagenet", classes=6, training=60, others=24)
    for line in Path("data/benchmark_imglist/imagenet/train_imagenet.txt").read_text().splitlines():
        Path("data/images_largescale", line.split()[0]).unlink()
    torch.save(timm.create_model("test_resnet", num_classes=6).state_dict(), "tiny.pt")
    tiny = ["model=timm", "model.architecture=test_resnet.r160_in1k", "model.size=32", "checkpoint.path=tiny.pt"]
    succeed("evaluate", "-m", "data=openood_imagenet", *tiny, "detector=openood_ash,openood_react")


@pytest.mark.slow
def test_the_imagenet_table_is_listed_without_data_or_weights():
    assert counts("experiment=imagenet") == (7, 16)


@pytest.mark.slow
def test_the_tables_of_the_manual_are_listed_without_data_or_weights():
    assert counts("experiment=leave_out") == (45, 15)
    assert counts("experiment=published")[1] == 41


@pytest.mark.slow
def test_the_fast_size_runs_each_experiment_on_one_network():
    listing = succeed("run", "-m", "-n", "experiment=main_table,ablation_loss", "size=fast", "detector=paper").out
    assert set(re.findall(r"^train (cifar10+-\w+)", listing, re.MULTILINE)) == {"cifar10-fast", "cifar100-fast"}
    assert "30 to train" in listing


def test_a_users_experiment_can_build_on_ours(tmp_path):
    own = {
        "a": "[ablation_loss, /size/cpu, /budget/cpu/cifar100, _self_]",
        "b": "[/size/cpu, /budget/cpu/cifar100, _self_, override /data: cifar100]",
    }
    write_files(
        tmp_path,
        {
            f"mine/experiment/{name}.yaml": f"# @package _global_\ndefaults: {listed}\nmodel: {{width: 8}}"
            for name, listed in own.items()
        },
    )
    for name in own:
        config = yaml.safe_load(succeed("run", "-cd", "mine", f"experiment={name}", "--cfg").out)
        assert (config["data"]["name"], config["model"]["width"], config["trainer"]["max_epochs"]) == (
            "cifar100",
            8,
            16,
        )


@pytest.mark.slow
def test_a_dry_run_changes_nothing_and_still_knows_what_is_done(tmp_path):
    write_files(tmp_path / "data", cifar10_files()[0])
    write_images(tmp_path / "photos", class_images())
    commands = [
        ["train", *TINY, "ood.validation=null", *data]
        for data in (["data=cifar10"], ["data=folder", "data.root=photos"])
    ]
    for expected in ("Already done: 0", "Already done: 2"):
        before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
        for command in commands:
            assert expected in succeed(*command, "--dry-run").out
        assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before
        for command in commands:
            succeed(*command)


def test_the_listing_names_each_jobs_own_keys():
    lines = succeed("run", "-m", "--dry-run", "experiment=ablation_splits,ablation_loss").out.splitlines()
    assert sum(line.startswith("train cifar100-densenet_bc-margin_entropy-k20-") for line in lines) == 20
    assert {line.split(maxsplit=2)[2] for line in lines if line.startswith("evaluate")} == {
        *(f"experiment=ablation_splits split.k={k}" for k in (3, 5, 10, 20)),
        *(f"experiment=ablation_loss loss={loss}" for loss in ("extra_class", "max_entropy_diff")),
    }


@pytest.mark.slow
def test_make_paper_trains_what_is_shared_once():
    root = Path(__file__).parents[3]
    make = ["make", "--no-print-directory", "-C", root, "--dry-run", "--assume-old=install", "paper"]
    make.append("ARGS=--dry-run split.seed=0 detector=paper")
    _, command, *overrides = subprocess.run(make, capture_output=True, text=True, check=True).stdout.split()
    plain, partitions, ablations, openood = 4 * 5, 4 * 5, 3 + 10 + 20 + 5 + 3 * 5, 2 * 10
    assert f"{plain + partitions + ablations + openood} to train" in succeed(command, *overrides).out


def test_a_group_can_be_set_for_several_experiments_at_once():
    sweep = ["-m", "experiment=histogram_odin,baselines", "size=cpu", "split.seed=0", "detector=msp"]
    assert counts(*sweep, "ood.groups.near=[mnist]") == (6, 2)


def test_an_experiment_cannot_list_itself(tmp_path):
    loop = "# @package _global_\nhydra: {mode: MULTIRUN, sweeper: {params: {experiment: 'ablation_loss,loop'}}}"
    write_files(tmp_path, {"mine/experiment/loop.yaml": loop})
    assert "experiment=loop lists itself" in refused("run", "-cd", "mine", "experiment=loop")


def test_missing_openood_lists_stop_the_study_with_the_remedy():
    assert "data/benchmark_imglist.zip" in refused("run", *TINY, "data=openood_cifar10", "ood.test=[]")


def miniature_data():
    files = cifar10_files()[0] | cifar100_files()
    seeds = iter(range(10, 10_000))
    for archive in ARCHIVES.values():
        side = 36 if archive.framed else 32
        files |= {
            f"{archive.source.contents[0]}/{at}.png": png(pixels(side, side, 3, seed=next(seeds))) for at in range(4)
        }
    for data, other in (("cifar10", "cifar100"), ("cifar100", "cifar10")):
        outside = ["val_tin", *(f"test_{name}" for name in (other, "tin", "mnist", "svhn", "texture", "places365"))]
        labels = {f"train_{data}": [*range(10)] * 3, f"test_{data}": range(10)} | {name: [-1] * 3 for name in outside}
        for name, each in labels.items():
            paths = [f"{data}/{name}/{at}.png" for at in range(len(each))]
            files |= {f"images_classic/{path}": png(pixels(32, 32, 3, seed=next(seeds))) for path in paths}
            files[f"benchmark_imglist/{data}/{name}.txt"] = "".join(map("{} {}\n".format, paths, each))
    return files


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_full_size_experiment_runs_in_miniature(tmp_path):
    write_files(tmp_path / "data", miniature_data())
    shrink = [
        "model=small",
        "model.width=2",
        "trainer.max_epochs=1",
        "scoring.max_images=20",
        "tuning.epsilon=[0,0.01]",
        "tuning.temperature=[1000]",
        "report.figures=false",
    ]
    fewer = {name: [] for name in JOBS} | {
        "ablation_splits": ["split.k=3,5"],
        "main_table": ["data=cifar10", "split.k=2"],
        "baselines": ["data=cifar10"],
        "partitions": ["data=cifar10", "split.k=2", "split.seed=0,1"],
        "openood": ["data=openood_cifar10", "split.k=2", "split.seed=0", "detector=paper"],
        "openood_scratch": ["split.seed=0"],
    }
    for name, more in fewer.items():
        assert " 0 failed" in succeed("run", f"experiment={name}", *shrink, *more).out

    tables = {
        path.stem.removesuffix("-summary"): csv_rows(path) for path in tmp_path.glob("runs/report/*/*-summary.csv")
    }
    rows = {f"{name}-cifar100": JOBS[name][1] for name in JOBS if name.startswith(("ablation", "histogram"))}
    rows |= {"ablation_splits-cifar100": 2, "openood-openood_cifar10": 3}
    rows |= {"main_table-cifar10-small": 12, "partitions-cifar10-small": 1, "baselines-cifar10-small": 8}
    rows |= {f"openood_scratch-openood_{data}": 1 for data in ("cifar10", "cifar100")}
    assert {name: len(each) for name, each in tables.items()} == rows
    assert all(row["AUROC"] for rows in tables.values() for row in rows)
    assert [row["split.k"] for row in tables["ablation_splits-cifar100"]] == ["3", "5"]
    assert tables["partitions-cifar10-small"][0]["Seeds"] == "2"
    assert {"near AUROC", "far FPR@95 OOD-positive"} <= set(tables["openood-openood_cifar10"][0])
    assert "<h2>Missing</h2>" not in (tmp_path / "runs/report/index.html").read_text()
