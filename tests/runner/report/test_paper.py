"""From named runs to a paper's table."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score
from support import TINY, class_images, csv_rows, only, refused, succeed, write_images

import oodlo
from oodlo.runner.report.compare import readable_columns
from oodlo.runner.tracking.wandb_runs import headline
from oodlo.system.provenance import git_state

ODD = "=Ours & 50% <b>_β"
SHORT = [*TINY, "trainer.max_epochs=1", "scoring.max_images=60", "ood.test=[unseen_digits,photo_patches,uniform]"]
SHORT += ["ood.noise_images=30", "ood.groups.near=[unseen_digits]", "split=single"]
FOLDER = ["data=folder", "data.root=photos", "split=single", "model.width=4", "trainer.max_epochs=1", "ood.test=[]"]
FOLDER += ["data.validation_fraction=0.4", "report.figures=false", "detector=msp"]


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    runs = tmp_path_factory.mktemp("named") / "runs"
    succeed("run", "-m", *SHORT, "seed=0,1", "detector=msp", "name=MSP", f"paths.runs={runs}")
    tuned = [
        "detector=odin",
        "tuning.epsilon=[0.004]",
        "tuning.temperature=[10]",
        "+metrics.gap._target_=plugins.score_gap",
    ]
    succeed("run", "-m", *SHORT, "seed=0,1", *tuned, f"name={ODD}", f"paths.runs={runs}")
    return runs


@pytest.fixture
def store(named, tmp_path):
    return Path(shutil.copytree(named, tmp_path / "runs"))


def report(*keys):
    succeed("report", "report.figures=false", *keys)
    return csv_rows("runs/report/tables/paper.csv")


def test_the_table_has_the_chosen_rows_metrics_and_digits(store):
    frame = oodlo.results()
    rows = report(
        f"report.rows=[{ODD},MSP]", "report.metrics=[auroc,ece,gap]", "report.digits=1", "report.baseline=MSP"
    )
    assert [row["Method"] for row in rows] == [f"'{ODD}", "MSP"]
    msp = frame[(frame["name"] == "MSP") & (frame["role"] == "test")].groupby("seed")
    assert float(rows[1]["Mean AUROC"]) == pytest.approx(msp["auroc"].mean().mean())
    assert float(rows[1]["Mean AUROC deviation"]) == pytest.approx(msp["auroc"].mean().std())
    assert float(rows[1]["ID ECE"]) == pytest.approx(msp["ece"].mean().mean())
    assert (rows[1]["near AUROC"], rows[1]["Mean gap"]) == (rows[1]["unseen_digits AUROC"], "")
    latex, page = (store / "report/tables/paper.tex").read_text(), (store / "report/index.html").read_text()
    assert f"{float(rows[1]['Mean AUROC']):.1f}" in latex
    assert all(text in latex for text in (r"=Ours \& 50\%", r"\multicolumn{2}{c}{near}", "epsilon = 0.004"))
    caption = "OOD detection (digits), in percent"
    assert caption in latex
    assert page.index(caption) < page.index("Paired differences") < page.index("Promised")
    assert ODD not in page

    ours = frame[(frame["name"] == ODD) & (frame["role"] == "test")].groupby("seed")
    found = only(csv_rows(store / "report/tables/differences.csv"))
    assert float(found["Mean Δ AUROC"]) == pytest.approx((ours["auroc"].mean() - msp["auroc"].mean()).mean())
    by_seeds = stats.ttest_rel(ours["auroc"].mean(), msp["auroc"].mean()).confidence_interval(1 - 0.05 / 5)
    assert float(found["Mean Δ AUROC high"]) >= by_seeds.high


def test_what_is_unknown_is_refused_with_the_choices_before_any_training(store):
    assert "MSP" in refused("report", "report.rows=[MPS]")
    assert "augrc" in refused("report", "report.metrics=[auc]")
    assert "MSP" in refused("run", *SHORT, "seed=5", "report.baseline=none of them")
    assert len(list(store.rglob("weights.safetensors"))) == 2


def test_renaming_computes_nothing_and_export_finds_a_run_by_its_name(store):
    before = {path: path.stat().st_mtime_ns for path in store.rglob("results.json")}
    succeed("run", "-m", *SHORT, "seed=0,1", "detector=msp", "name=${detector.name}: ${seed}")
    assert before == {path: path.stat().st_mtime_ns for path in store.rglob("results.json")}
    assert set(oodlo.results()["name"]) == {"msp: 0", "msp: 1", ODD}
    assert "AUROC" in next(line for line in succeed("status").out.splitlines() if line.startswith("    msp: 1"))
    assert "seed=1" in refused("export", f"ensemble={ODD}", "out=bundle")
    assert "msp: 0" in refused("export", "ensemble=nobody", "out=bundle")
    succeed("export", "ensemble=msp: 1", "out=named", "tpr=0.9")
    succeed("export", *SHORT, "seed=1", "detector=msp", "out=typed", "tpr=0.9")
    assert Path("named/bundle.json").read_text() == Path("typed/bundle.json").read_text()


def test_export_by_name_says_which_photos_it_lacks():
    write_images(Path("photos"), class_images(20))
    succeed("train", *FOLDER, "name=First")
    shutil.copytree("photos", "backup")
    shutil.rmtree("photos/dog")
    assert "the class dog is gone" in refused("export", "ensemble=First", "out=bundle")
    succeed("export", "ensemble=First", "out=bundle", "data.root=backup")


def test_the_new_metrics_follow_from_the_stored_arrays_and_old_results_still_report(store):
    path = next(store.rglob("*-msp-*/results.json"))
    results, arrays = json.loads(path.read_text()), np.load(path.with_name("predictions.npz"))
    bins, gaps = np.ceil(15 * arrays["confidences"]), arrays["confidences"] - (arrays["classes"] == arrays["labels"])
    assert results["classification"]["ece"] == pytest.approx(
        100 * sum(abs(gaps[bins == at].sum()) for at in range(16)) / 60
    )
    real = np.mean([results["ood"][name]["auroc"] for name in ("unseen_digits", "photo_patches")])
    assert headline(results)["mean_real/auroc"] == pytest.approx(real) != headline(results)["mean/auroc"]
    del results["classification"], results["mean_real"]
    path.write_text(json.dumps(results | {"stamp": "older"}))
    assert report("report.metrics=[ece]")[0]["ID ECE"] == ""
    succeed("evaluate", "-m", *SHORT, "seed=0,1", "detector=msp")
    assert report("report.metrics=[ece]", "report.rows=[MSP]")[0]["ID ECE"]


def test_shifted_sets_count_as_known_in_the_full_spectrum():
    write_images(
        Path("photos"), class_images(20) | {f"ood/odd/{name}": each for name, each in class_images(5, "x", 2).items()}
    )
    darker = {name.upper(): each // 2 for name, each in class_images(6, seed=1).items() if "ant" not in name}
    write_images(Path("dark"), darker)
    own = ["+shifted.sets.dark=dark", "shifted=corruptions", "+metrics.worst._target_=plugins.worst_score"]
    (results,) = oodlo.run([*FOLDER, *own, "+metrics.worst.shift=1000", "report.figures=true"])
    scores = dict(np.load(only(Path().rglob("scores.npz"))))
    assert list(results["shifted"]) == ["blur", "noise", "jpeg", "brightness", "dark"]
    assert results["classification"]["worst"] == pytest.approx(scores["id"].min() + 1000)
    outside = scores.pop("odd")
    known = np.concatenate(list(scores.values()))
    expected = roc_auc_score([1] * len(known) + [0] * len(outside), np.append(known, outside))
    assert results["full_spectrum"]["odd"]["auroc"] == pytest.approx(100 * expected)
    succeed("export", *FOLDER, "out=bundle")
    found = oodlo.load("bundle").predict("dark")
    assert results["shifted"]["dark"]["accepted"] == pytest.approx(100 - 100 * found.is_ood.mean())
    truth = [Path(path).parent.name.lower() for path in found.paths]
    assert results["shifted"]["dark"]["accuracy"] == pytest.approx(100 * np.mean(found.classes == truth))
    assert {"risk", "reliability"} <= {path.stem.rpartition("-")[2] for path in Path("runs/report/figures").iterdir()}
    Path("dark/BEE").rename("dark/eel")
    assert "lack: eel" in refused("run", *FOLDER, *own)


def test_labels_hold_no_path_and_no_digest():
    columns = {"model.weights": ["/a/one/best.pt", "/a/two/best.pt"], "model.digest": ["3f1c9a", "0b77de"]}
    assert readable_columns(columns) == {"model.weights": ["one", "two"]}
    assert readable_columns({"code": ["3f1c9a", "0b77de"]}) == {"code": ["v1", "v2"]}


def test_the_git_state(tmp_path):
    def git(*arguments):
        return subprocess.check_output(
            ["git", "-c", "user.name=t", "-c", "user.email=t@localhost", *arguments], text=True
        )

    git("init", "-q"), git("commit", "-q", "--allow-empty", "-m", "First")
    succeed("run", *SHORT, "detector=msp")
    clean = {"commit": git("rev-parse", "HEAD").strip(), "dirty": False}
    for name in ("ensemble", "member", "results"):
        assert json.loads(only(Path().rglob(f"{name}.json")).read_text())["git"] == clean
    assert git_state(tmp_path, tmp_path / "runs") == clean
    Path("loss.py").touch()
    assert git_state(tmp_path, tmp_path / "runs")["dirty"]


@pytest.mark.slow
def test_results_reads_every_release_without_torch(named):
    releases = Path(__file__).parents[2] / "release"
    for archive in releases.glob("*/stored.tar.xz"):
        shutil.unpack_archive(archive, archive.parent.name, filter="data")
    stores = [named, releases / "format1/finished", *(path.parent for path in Path().rglob("ensembles"))]
    code = "import sys, oodlo; found = [len(oodlo.results(each).auroc) > 0 for each in sys.argv[1:]]"
    code += "; print(found, 'torch' in sys.modules)"
    copies = [shutil.copytree(each, f"store{at}") for at, each in enumerate(stores) if list(each.rglob("results.json"))]
    assert len(copies) >= 4
    assert (
        subprocess.check_output([sys.executable, "-c", code, *copies], text=True) == f"{[True] * len(copies)} False\n"
    )
