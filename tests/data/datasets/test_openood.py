import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import auc, precision_recall_curve
from support import (
    csv_rows,
    ensemble_for,
    only,
    pixels,
    refused,
    results_in,
    scores_in,
    settings_for,
    succeed,
    write_files,
    write_images,
)
from torchvision import transforms

from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.report.published import leaderboard_for

SETS = ["val_tin", "test_cifar100", "test_tin", "test_mnist", "test_svhn", "test_texture", "test_places365"]
OPENOOD = ["data=openood_cifar10", "split=single", "model.width=4", "trainer.max_epochs=1", "report.figures=false"]


@pytest.fixture(autouse=True)
def lists(tmp_path):
    images = {
        "train_cifar10": pixels(60, 32, 32, 3),
        **{name: pixels(30, 32, 32, 3, seed=9 + at) for at, name in enumerate(SETS)},
    }
    images["test_cifar10"] = [*pixels(9, 32, 32, 3, seed=1), images["train_cifar10"][0]]
    images["test_texture"] = [
        pixels(300, 301 + 37 * at, 3, seed=at) // 9 + np.arange(300, dtype=int)[:, None, None] % 200 for at in range(6)
    ]
    for name, named_images in images.items():
        files = {f"{name}/{at}.png": np.uint8(image) for at, image in enumerate(named_images)}
        write_images(tmp_path / "data/images_classic", files)
        lines = "".join(f"{file} {at % 3}\n" for at, file in enumerate(files))
        write_files(tmp_path, {f"data/benchmark_imglist/cifar10/{name}.txt": lines})


def test_the_sets_are_openoods_own_images():
    ensemble = ensemble_for(*OPENOOD)
    assert len(ensemble.dataset.test) == 10
    theirs = transforms.Compose([transforms.Resize(32), transforms.CenterCrop(32)])
    expected = [theirs(Image.open(f"data/images_classic/test_texture/{at}.png")) for at in range(6)]
    difference = SetLoader().evaluation_sets(ensemble.settings)["texture"].images.astype(int) - np.stack(expected)
    assert not difference.any()


@pytest.mark.slow
def test_aupr_is_also_given_from_raw_counts(tmp_path):
    assert "AUPR-In as in OpenOOD" in succeed("run", *OPENOOD).out
    scores, found = scores_in(tmp_path), results_in(tmp_path)["by_count"]["svhn"]
    is_id, both = np.arange(40) < 10, np.concatenate([scores["id"], scores["svhn"]])
    for key, truth, values in (("aupr_in", is_id, both), ("aupr_out", ~is_id, -both)):
        precision, recall, _ = precision_recall_curve(truth, values)
        assert found[key] == pytest.approx(100 * auc(recall, precision))
    row = only(csv_rows(only(tmp_path.glob("runs/report/tables/*-openood.csv"))))
    assert float(row["svhn: AUPR-In as in OpenOOD"]) == found["aupr_in"]


@pytest.mark.slow
def test_only_openoods_own_network_stands_beside_the_leaderboard(tmp_path):
    one = ["data=openood_cifar10", "split.seed=0", "trainer.max_steps=1", "report.figures=false", "ood.groups.far=[]"]
    succeed("run", "experiment=openood_scratch", *one, "model=small", "model.width=4")
    assert not list(tmp_path.glob("runs/report/tables/*-leaderboard.csv"))


@pytest.mark.parametrize(
    ("overrides", "near"),
    [
        ("cifar100 model=resnet18", 80.27),
        ("cifar100 model=resnet18 checkpoint.path=a.pt", 80.27),
        ("cifar100 model=resnet18 scoring.max_images=100", None),
        ("cifar100 model=resnet18 model.width=16", None),
        ("cifar100 model=timm model.architecture=resnet18", None),
        ("imagenet200 model=resnet18", None),
        ("imagenet200 model=torchvision model.architecture=resnet18", None),
        ("imagenet200 model=torchvision model.architecture=resnet18 model.weights=null", 83.34),
        ("imagenet200 model=torchvision model.architecture=resnet18 checkpoint.path=a.pt", 83.34),
        ("imagenet model=torchvision model.architecture=resnet50.IMAGENET1K_V1 checkpoint.path=default", 76.02),
        ("imagenet model=torchvision model.architecture=resnet50.IMAGENET1K_V1 checkpoint.path=a.pt", None),
        ("imagenet model=torchvision model.architecture=resnet50.IMAGENET1K_V1 model.size=128", None),
    ],
)
def test_a_network_of_the_same_name_is_not_the_leaderboards(overrides, near):
    board = leaderboard_for(settings_for(*f"data=openood_{overrides}".split()).plain())
    assert board.get("MSP", [None])[0] == near


@pytest.mark.slow
def test_the_leaderboard_is_a_table_of_its_own(tmp_path):
    one = ["data=openood_cifar10", "split.seed=0", "trainer.max_steps=1", "report.figures=false"]
    succeed("run", "experiment=openood_scratch", *one)
    rows = csv_rows(only(tmp_path.glob("runs/report/tables/*-leaderboard.csv")))
    assert {row["Method"]: float(row["near AUROC"]) for row in rows}["RotPred"] == 92.7
    assert "not measured here" in (tmp_path / "runs/report/index.html").read_text()


def test_a_missing_set_names_the_folder_that_it_belongs_in(tmp_path):
    (tmp_path / "data/images_classic/test_mnist").rename(tmp_path / "elsewhere")
    assert f"not under {tmp_path}/data/images_classic." in refused("run", *OPENOOD)
