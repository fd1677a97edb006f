"""A store after weeks of work: edits, trials, crashes, more seeds, new names, and tables that were chosen."""

import importlib
import itertools
import json
import os
import random
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import call, class_images, csv_rows, only, refused, succeed, write_images

import oodlo
from oodlo.runner.report.drawing import readable
from oodlo.system import files

SHORT = ["split=single", "model.width=4", "trainer.max_epochs=1", "ood.test=[unseen_digits]", "report.figures=false"]
SHORT += ["selection.max_ood_images=20", "scoring.max_images=60", "trainer.precision=32"]
DETECTOR = "import oodlo\nclass Mine(oodlo.BaseDetector):\n    def score(self, outputs):\n        return {}\n"
MINE = ["detector=max_logit", "detector._target_=edited.Mine", "detector.name=mine"]
LOSS = "from torch.nn.functional import cross_entropy as f\ndef loss(z, y, ood):\n    return {} * f(z, y)\n"
OWN_LOSS = ["loss=cross_entropy", "loss._target_=edited.loss", "detector=msp"]
TABLES = Path("runs/report/tables")


def edit(text, module="edited"):
    Path(f"{module}.py").write_text(text)
    shutil.rmtree("__pycache__", ignore_errors=True)
    sys.modules.pop(module, None)
    importlib.invalidate_caches()


@pytest.fixture(autouse=True)
def _own_modules_first(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)


def run(*keys):
    return succeed("run", "-m", *SHORT, *keys)


def report(*keys, table="paper"):
    succeed("report", "report.figures=false", *keys)
    return {row["Method"]: row for row in csv_rows(TABLES / f"{table}.csv")}


def aurocs(**values):
    """Straight from each results.json."""
    stored = [json.loads(path.read_text()) for path in Path("runs").rglob("results.json")]
    chosen = [each for each in stored if all(each["config"][key] == value for key, value in values.items())]
    return [each["ood"]["unseen_digits"]["auroc"] for each in chosen]


@pytest.fixture(scope="module")
def two_methods(tmp_path_factory):
    runs = tmp_path_factory.mktemp("methods") / "runs"
    run("seed=0,1", "name=MSP", "detector=msp", f"paths.runs={runs}")
    run("seed=0,1", "name=Ours", "detector=cosine", f"paths.runs={runs}")
    return runs


@pytest.fixture
def store(two_methods, tmp_path):
    return Path(shutil.copytree(two_methods, tmp_path / "runs"))


def test_a_chosen_table_stays_and_remembers(store):
    report("report.table=main", "report.rows=[Ours,MSP]", "report.baseline=MSP", "report.x=seed", table="main")
    report("report.rows=[MSP]", "report.digits=1")
    paths = [*TABLES.glob("main*"), *TABLES.glob("paper.*"), store / "report/figures/main.pdf"]
    before = {path: path.read_bytes() for path in paths}
    assert len(before) == 10
    assert rb"\label{tab:main}" in before[TABLES / "main.tex"]
    succeed("run", "ensemble=Ours", "seed=2")
    run("name=Ours", "detector=energy")
    succeed("report", "report.figures=false")
    assert before == {path: path.read_bytes() for path in paths}
    shutil.rmtree(TABLES)
    succeed("report", "report.figures=false")
    assert before == {path: path.read_bytes() for path in paths}

    rows = report("report.table=main", table="main")
    assert list(rows) == ["Ours", "MSP"]
    cosine = oodlo.results().query("`detector.name` == 'cosine' and role == 'test'")
    assert sorted(cosine["seed"]) == [0, 1, 2]
    assert float(rows["Ours"]["Mean AUROC"]) == pytest.approx(cosine["auroc"].mean())
    assert "Ours leaves out 1 other run, with detector" in (TABLES / "main.md").read_text()
    assert "Ours (detector=cosine)" in refused("report", "report.rows=[Ours]")


def test_a_trial_is_no_row_and_gets_no_seed(store):
    full = report("report.table=first", "report.rows=[Ours]", table="first")
    run("name=Ours", "detector=cosine", "scoring.max_images=30")
    assert report()["Ours"] == report("report.rows=[Ours]")["Ours"] == full["Ours"]
    assert "scoring.max_images=30" in (TABLES / "paper.md").read_text()
    succeed("run", "ensemble=Ours", "seed=2")
    frame = oodlo.results()
    assert set(frame.query("seed == 2 or name == 'Ours'")["scoring.max_images"]) == {60}
    assert set(frame.query("name == 'Ours (trial)'")["scoring.max_images"]) == {30}


def run_mine(score, *keys):
    """The AUROC of each run, as the run itself returns it."""
    edit(DETECTOR.format(score))
    results = oodlo.run(["-m", *SHORT, *MINE, "name=Mine", *keys])
    return [each["ood"]["unseen_digits"]["auroc"] for each in results]


def cell(*keys, table="paper", row="Mine"):
    return float(report(*keys, table=table)[row]["Mean AUROC"])


def test_each_version_of_a_detector_keeps_its_results_and_its_tables(store):
    first = run_mine("-outputs.logits()[0].amax(1)", "seed=0,1")
    assert cell("report.table=main", "report.rows=[Mine]", table="main") == pytest.approx(np.mean(first))
    second = run_mine("outputs.logits()[0].amax(1)", "seed=0")
    assert sorted(aurocs(name="Mine")) == sorted([*first, *second])
    assert cell() == pytest.approx(np.mean(second))
    assert "Mine leaves out 2 other runs, with another version of the code" in (TABLES / "paper.md").read_text()
    assert cell("report.table=main", table="main") == pytest.approx(np.mean(first))
    by_name = oodlo.results().query("role == 'test'").groupby("name")["auroc"].apply(sorted)
    assert (by_name["Mine"], by_name["Mine (code=v1)"]) == (second, sorted(first))
    assert oodlo.predictions("Mine")["evaluation"].nunique() == 1

    edit(DETECTOR.format("-outputs.logits()[0].amax(1)"))  # The edit is undone.
    assert "0 trained, 0 evaluated" in run("name=Mine", *MINE, "seed=0").out
    assert cell() == pytest.approx(np.mean(first))
    first += run_mine("-outputs.logits()[0].amax(1)", "seed=2")
    both = report("report.table=both", "report.rows=['Mine (code=v1)','Mine (code=v2)']", table="both")
    assert [float(row["Mean AUROC"]) for row in both.values()] == pytest.approx([np.mean(first), np.mean(second)])
    assert "has changed since these were run: Mine (code=v2)." in (TABLES / "both.md").read_text()


def test_a_copy_of_the_store_without_its_file_times_gives_the_same_tables(store):
    run_mine("-outputs.logits()[0].amax(1)", "seed=0,1")
    latest = run_mine("outputs.logits()[0].amax(1)", "seed=0")
    before = {path.name: path.read_bytes() for path in TABLES.iterdir()}
    for path in store.rglob("*.json"):
        os.utime(path, (0, 4e9 - path.stat().st_mtime))  # The newest is now the oldest.
    assert cell() == pytest.approx(np.mean(latest))
    assert {path.name: path.read_bytes() for path in TABLES.iterdir()} == before


def test_an_edit_that_crashed_leaves_nothing_once_it_is_mended_or_undone(store):
    first = run_mine("outputs.logits()[0].amax(1)", "seed=0")
    for score, versions in (("outputs.logits()[0].amax(1)", 1), ("outputs.logits()[0].sum(1)", 2)):
        edit(DETECTOR.format("1 / 0"))
        with pytest.raises(ZeroDivisionError):
            call("run", *SHORT, *MINE, "name=Mine")
        assert "ZeroDivisionError" in succeed("status").out
        assert first[0] in aurocs(name="Mine")
        run_mine(score, "seed=0")
        assert "failed" not in succeed("status").out
        assert len(list(store.glob("ensembles/*/evaluations/*"))) == 4 + versions


def test_columns_from_two_versions_of_a_detector_say_so():
    run_mine("-outputs.logits()[0].amax(1)", "data.unseen=[0,1,2]")
    run_mine("outputs.logits()[0].amax(1)", "data.unseen=[3,4,5]")
    report("report.columns=[data.unseen]", "report.rows=[Mine]")
    assert "2]: The code has changed since these were run: Mine." in (TABLES / "paper.md").read_text().replace("\\", "")


def test_old_versions_can_be_removed_but_for_what_a_table_shows(store):
    shown = run_mine("-outputs.logits()[0].amax(1)", "seed=0")
    report("report.table=main", "report.rows=[Mine]", table="main")
    run_mine("outputs.logits()[0].sum(1)", "seed=0")
    latest = run_mine("outputs.logits()[0].amax(1)", "seed=0")
    assert "code=old" in refused("remove", "ensemble=Mine", "code=v2", "force=true")
    assert "earlier version" in refused("remove", "ensemble=MSP", "code=old", "force=true")
    assert "the table main shows stays" in succeed("remove", "ensemble=Mine", "code=old", "force=true").out
    assert sorted(aurocs(name="Mine")) == sorted([*shown, *latest])
    assert "chosen table" in refused("remove", "ensemble=Mine", "code=old", "force=true")
    assert [cell("report.table=main", "report.rows=[Mine]", table="main")] == latest
    succeed("remove", "ensemble=Mine", "code=old", "force=true")
    assert aurocs(name="Mine") == latest


def test_retraining_keeps_one_versions_seeds_together_and_the_table_tells_of_older_code():
    own = [*OWN_LOSS, "changed_code=retrain", "name=Ours"]
    edit(LOSS.format(1))
    run(*own)
    edit(LOSS.format(2))
    run(*own, "seed=0,1")
    assert list(report()) == ["Ours"]
    assert "Ours leaves out 1 other run, with another version of the code" in (TABLES / "paper.md").read_text()
    report("report.table=both", "report.rows=['Ours (code=v1)','Ours (code=v2)']", table="both")
    text = (TABLES / "both.md").read_text()
    assert "1 for Ours (code=v1), 2 for Ours (code=v2)" in text
    assert "has changed since these were run: Ours (code=v1)." in text
    edit(LOSS.format(1))
    run(*own)
    assert list(report()) == ["Ours"]
    text = (TABLES / "paper.md").read_text()
    assert "Ours leaves out 2 other runs" in text
    assert "has changed since" not in text
    Path("runs/tables/both.json").unlink()
    succeed("remove", "ensemble=Ours", "code=old", "force=true")
    assert len(list(Path("runs").rglob("*.safetensors"))) == len(aurocs(name="Ours")) == 1


def test_a_run_that_trains_on_has_the_version_of_its_start():
    tuned = ["name=Tuned", "checkpoint.ensemble=Base", "checkpoint.train=true", "detector=msp"]
    edit(LOSS.format(1))
    run(*OWN_LOSS, "name=Base")
    run(*tuned)
    (first,) = aurocs(name="Tuned")
    report("report.table=main", "report.rows=[Tuned]", table="main")
    edit(LOSS.format(0))
    run(*OWN_LOSS, "name=Base", "seed=0,1", "changed_code=retrain")
    run(*tuned, "seed=0,1")
    later = aurocs(name="Tuned")
    later.remove(first)
    assert len(later) == 2
    assert cell(row="Tuned") == pytest.approx(np.mean(later))
    assert cell("report.table=main", table="main", row="Tuned") == first
    assert "since these were run: Tuned." in (TABLES / "main.md").read_text()
    edit(LOSS.format(3))
    run(*OWN_LOSS, "name=Reused", "changed_code=reuse", "seed=1")
    run(*OWN_LOSS, "name=Fresh", "seed=2")
    run(*OWN_LOSS, "name=Reused", "changed_code=reuse", "seed=1")
    report("report.table=last", "report.rows=[Fresh,Reused]", table="last")
    assert "since these were run: Reused." in (TABLES / "last.md").read_text()


def test_a_stored_runs_weights_are_not_loaded_into_an_edited_network():
    network = """
from torch import nn
def net(channels, outputs, width):
    return nn.Sequential(nn.Conv2d(channels, width, 3), nn.LeakyReLU({}), nn.Flatten(), nn.Linear(36 * width, outputs))
"""
    edit(network.format(0.1))
    run("name=Net", "model._target_=edited.net", "detector=msp")
    again = ["run", "checkpoint.ensemble=Net", "detector=energy", "ood.test=[]", "report.figures=false"]
    succeed(*again)
    edit(network.format(0.9))
    assert "has changed since Net was trained" in refused(*again)
    succeed(*again, "changed_code=reuse")


def test_a_chosen_table_keeps_a_seed_that_a_sweep_has_renamed(store):
    before = report("report.table=main", "report.rows=[Ours,MSP]", "report.baseline=MSP", table="main")
    assert "is now named cosine" in run("detector=cosine,energy", "name=${detector.name}").err
    for _ in range(2):
        assert report("report.table=main", table="main") == before
    assert "share its files with main" in refused("report", "report.table=Main")
    assert "The table main shows" in succeed("remove", "ensemble=MSP", "seed=0,1").out
    assert "The table main shows" not in succeed("remove", "ensemble=energy").out
    assert "Its runs have seed=0,1" in refused("remove", "ensemble=MSP", "seed=4")
    assert "'seed'" in refused("remove", "ensemble=MSP", "sed=0")
    for name in ("MSP", "Ours", "cosine"):
        succeed("remove", f"ensemble={name}", "force=true")
    assert "have been removed" in refused("report", "report.table=main")


def test_a_tables_columns_keep_their_order_and_share_one_correction():
    splits = ["data.unseen=[7,8,9]", "data.unseen=[0,1,2]"]
    for split in splits:
        run("name=MSP", "detector=msp", split)
        run_mine("outputs.logits()[0].amax(1)", split)
    keys = ["report.columns=[data.unseen]", "report.rows=[Mine,MSP]", "report.baseline=MSP", "report.metrics=[auroc]"]
    headings = list(report("report.table=wide", *keys, table="wide")["Mine"])
    assert "7" in headings[1]
    assert "leaves out" not in (TABLES / "wide.md").read_text()
    assert "corrected for 2 comparisons" in (TABLES / "wide-differences.md").read_text()
    run_mine("outputs.logits()[0].sum(1)", splits[1])
    assert list(report("report.table=wide", table="wide")["Mine"]) == headings
    frame = oodlo.results().query("role == 'test'")
    assert len(frame) == frame.groupby(["comparison", "row"]).ngroups == 5


def test_runs_without_names_show_one_version_and_a_names_runs_can_be_told_apart(store):
    for score in ("outputs.logits()[0].amax(1)", "outputs.logits()[0].sum(1)"):
        edit(DETECTOR.format(score))
        (results,) = oodlo.run([*SHORT, *MINE])
    (row,) = [row for label, row in report().items() if label not in ("MSP", "Ours")]
    assert float(row["Mean AUROC"]) == results["ood"]["unseen_digits"]["auroc"]
    run("name=Sweep", "detector=energy", "detector.t=1,2")
    outcome = succeed("run", "-m", "ensemble=Sweep", "seed=1")
    assert outcome.out.index("Sweep t=1") < outcome.out.index("Sweep t=2")
    assert "same results as ," not in succeed("run", "ensemble=MSP", "seed=2").err


def test_own_metrics_accumulate_and_two_definitions_are_never_mixed(store):
    edit("def echo(inside, outside, level=1):\n    return level\n")
    for name, level in (("first", 1), ("second", 2)):
        run("detector=msp", "seed=0,1", f"+metrics.{name}._target_=edited.echo", f"+metrics.{name}.level={level}")
    assert oodlo.results().query("name == 'MSP'")[["first", "second"]].mean().tolist() == [1, 2]
    swept = ["detector=msp", "+metrics.first._target_=edited.echo"]
    assert "several definitions" in refused("run", "-m", *SHORT, *swept, "+metrics.first.level=1,2")
    run(*swept, "+metrics.first.level=5")
    row = report("report.metrics=[first,second]")["MSP"]
    assert (row["Mean first"], row["Mean second"]) == ("", "2.0")
    run(*swept, "+metrics.first.level=5", "seed=1")
    run("detector=cosine", "seed=0,1", swept[1], "+metrics.first.level=7")
    rows = report("report.table=two", "report.rows=[MSP,Ours]", "report.metrics=[first]", table="two")
    assert [row["Mean first"] for row in rows.values()] == ["5.0", "7.0"]
    assert "**7" not in (TABLES / "two.md").read_text()


def test_class_splits_are_averaged_or_stand_side_by_side():
    run("data.unseen=[0,1,2],[3,4,5]", "detector=msp,cosine", "name=${detector.name}")
    assert "msp leaves out 1 other run, with data.unseen=" in (TABLES / "paper.md").read_text()
    rows = report("report.average=[data.unseen]", "report.baseline=msp")
    assert float(rows["msp"]["Mean AUROC"]) == pytest.approx(np.mean(aurocs(name="msp")))
    assert float(rows["msp"]["Mean AUROC deviation"]) == pytest.approx(np.std(aurocs(name="msp"), ddof=1))
    difference = float(only(csv_rows(TABLES / "differences.csv"))["Mean Δ AUROC"])
    assert difference == pytest.approx(np.mean(aurocs(name="cosine")) - np.mean(aurocs(name="msp")))
    row = report("report.table=wide", "report.columns=[data.unseen]", table="wide")["cosine"]
    by_split = oodlo.results().query("name == 'cosine' and role == 'test'")
    for split, auroc in zip(by_split["data.unseen"], by_split["auroc"], strict=True):
        assert float(row[f"{split}: Mean AUROC"]) == auroc
    assert "data.unseen" in refused("report", "report.average=[data.unsen]")


def test_removing_lists_first_and_spares_what_another_name_needs(store):
    everything = sorted(store.rglob("*"))
    assert "stays for MSP" in succeed("remove", "ensemble=Ours").out
    assert sorted(store.rglob("*")) == everything
    assert "MSP" in refused("remove", "ensemble=Theirs", "force=true")
    assert "seed=7" in refused("remove", "ensemble=Ours", "seed=7", "force=true")
    assert "MSP, Ours" in refused("remove", f"ensemble={next(store.glob('ensembles/*')).name}", "force=true")
    succeed("remove", "ensemble=Ours", "force=true")
    assert set(oodlo.results()["name"]) == {"MSP"}
    assert len(list(store.rglob("*.safetensors"))) == 2
    succeed("remove", "ensemble=MSP", "seed=1", "force=true")
    assert set(oodlo.results()["seed"]) == {0}
    assert len(list(store.glob("ensembles/*"))) == 1


def test_a_table_says_when_its_rows_have_other_seeds(store):
    report()
    assert "same seeds" not in (TABLES / "paper.md").read_text()
    succeed("remove", "ensemble=Ours", "seed=0", "force=true")
    succeed("remove", "ensemble=MSP", "seed=1", "force=true")
    report()
    assert "do not all have the same seeds" in (TABLES / "paper.md").read_text()


def test_reading_the_store_needs_no_weights(store, monkeypatch):
    before = report()
    monkeypatch.setattr(files, "file_digest", lambda path: pytest.fail(f"{path} was read"))
    assert "2 done" in succeed("status").out
    for path in store.rglob("*.safetensors"):
        path.unlink()
    assert report() == before


def test_a_run_belongs_to_each_experiment_and_the_ablations_end_in_one_table():
    small = ["data=digits", "model=small", "model.width=4", "trainer.max_epochs=1", "split.k=2", "report.figures=false"]
    small += ["scoring.max_images=40", "selection.max_ood_images=20", "ood.test=[]", "detector.score=softmax_entropy"]
    succeed("run", "-m", "experiment=ablation_epsilon,ablation_temperature", *small)
    frame = oodlo.results()
    assert frame.groupby("experiment").size().to_dict() == {"ablation_epsilon": 6, "ablation_temperature": 5}
    rows = {row["Setting"]: row for row in csv_rows(TABLES / "ablations.csv")}
    assert len(rows) == 11
    assert [rows[label]["Paper FPR@95"] for label in ("ε = 0", "ε = 0.002", "T = 10")] == ["53.51", "22.95", "27.84"]
    assert [float(rows["T = 10"]["Ours AUROC"])] == frame.query("`detector.temperature` == 10")["auroc"].tolist()
    page = Path("runs/report/index.html").read_text()
    assert (
        page.count("<details open>") - page.count('class="section"')
        <= 1
        < page.index("Ablations of")
        < page.index("Size of")
    )


def test_each_images_result_is_a_row_and_the_page_shows_none_unasked():
    write_images(
        Path("photos"), class_images(12) | {f"ood/odd/{at}": each for at, each in class_images(2, "x", 2).items()}
    )
    folder = ["data=folder", "data.root=photos", "ood.test=[]", "detector=msp", "name=Photos", "scoring.max_images=5"]
    run(*folder, "report.figures=true")
    assert not list(Path("runs/report/figures").glob("*mistakes*"))
    succeed("report", "report.images=true")
    assert list(Path("runs/report/figures").glob("*mistakes*"))
    frame = oodlo.predictions("Photos")
    assert frame.groupby("set").size().to_dict() == {"id": 5, "odd": 2}
    known = frame[frame["set"] == "id"]
    assert known["label"].tolist() == [Path(path).parent.name for path in known["path"]]
    succeed("export", "ensemble=Photos", "out=bundle", "tpr=0.5")
    expected = oodlo.load("bundle").predict([Image.open(path) for path in frame["path"]])
    assert frame["class"].tolist() == list(expected.classes)
    np.testing.assert_allclose(frame["score"], expected.scores, atol=1e-5)
    with pytest.raises(oodlo.OodloError, match="Photos"):
        oodlo.predictions("Fotos")


def test_names_in_any_script_stay_distinct():
    assert readable("猫") != readable("犬")
    assert readable("\U000e0100\ud800") == "[U+E0100][U+D800]"
    assert "ASCII" in refused("run", "--dry-run", "+ood.sets.犬=photos")


def test_keys_that_a_checkpoint_would_ignore_are_refused():
    assert "loss, recipe.learning_rate" in refused(
        "run", "checkpoint.path=a.pt", "loss=uniform", "recipe.learning_rate=1"
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_each_cell_is_the_mean_of_exactly_the_runs_of_its_row(store, seed):
    """Against a model of the store. A name means the version that ran last, and a chosen table the one that it had."""
    chance = random.Random(seed)
    names = {"One": "One", "Two": "Two"}
    version = dict.fromkeys(names, 0)
    stored = {}  # By method, version and seed: the name, the AUROC, and when it was last asked for.
    clock = itertools.count()
    kept = None  # The name, method and version that the table "kept" was chosen with.
    succeed("remove", "ensemble=Ours", "force=true")

    def arguments(method, crashes=False):
        score = "1 / 0" if crashes else f"outputs.logits()[0][:, {version[method]}]"
        edit(DETECTOR.format(score), method.lower())
        return [*SHORT, *MINE, f"detector._target_={method.lower()}.Mine", f"name={names[method]}"]

    def evaluate(method, seed, by_name=False):
        typed = arguments(method)
        (results,) = oodlo.run([*([f"ensemble={names[method]}"] if by_name else typed), f"seed={seed}"])
        stored[method, version[method], seed] = names[method], results["ood"]["unseen_digits"]["auroc"], next(clock)

    def called(name):
        return sorted((key for key in stored if stored[key][0] == name), key=lambda key: stored[key][2])

    def mean(keys, of):
        return pytest.approx(np.mean([stored[key][1] for key in keys if key[:2] == of[:2]]))

    steps = ["run", "run", "edit", "crash", "seed", "rename", "remove", "undo", "edit", "run", "edit"]
    for number, step in enumerate(chance.sample(steps, len(steps))):
        method = chance.choice(list(names))
        own = called(names[method])
        version[method] = (version[method] + {"edit": 1, "undo": -1}.get(step, 0)) % 7
        if step in ("run", "edit", "undo") or not own:
            evaluate(method, chance.randrange(2))
        elif step == "crash":
            with pytest.raises(ZeroDivisionError):
                call("run", *arguments(method, crashes=True), f"seed={chance.randrange(3)}")
        elif step == "seed":
            evaluate(method, 2, by_name=True)
        elif step == "rename":
            names[method] = f"{method} {number}"
            for each in {key[2] for key in own}:
                evaluate(method, each)
        elif step == "remove":
            gone = chance.choice(own)[2]
            succeed("remove", f"ensemble={names[method]}", f"seed={gone}", "force=true")
            stored = {key: value for key, value in stored.items() if key not in own or key[2] != gone}
        labels = list(dict.fromkeys(name for name, _, _ in stored.values()))
        rows = report(f"report.rows=[{','.join(['MSP', *labels])}]")
        frame = oodlo.results().query("role == 'test'").groupby("name")["auroc"].mean()
        assert float(rows["MSP"]["Mean AUROC"]) == pytest.approx(np.mean(aurocs(name="MSP")))
        assert len(aurocs()) == 2 + len(stored)
        for name in labels:
            assert [float(rows[name]["Mean AUROC"]), frame[name]] == [mean(called(name), called(name)[-1])] * 2, step
        if kept and any(key[:2] == kept[1:] for key in called(kept[0])):
            assert cell("report.table=kept", table="kept", row=kept[0]) == mean(called(kept[0]), kept[1:]), step
        elif labels:
            kept = labels[0], *called(labels[0])[-1][:2]
            report("report.table=kept", f"report.rows=[{kept[0]}]", table="kept")


STATEFUL = """
import oodlo
from torch.nn.functional import cross_entropy

CALLS = 0
WEIGHT = 1

def loss(logits, labels, ood):
    global CALLS
    CALLS += 1
    return WEIGHT * cross_entropy(logits, labels)

class Mine(oodlo.BaseDetector):
    seen = []

    def score(self, outputs):
        self.seen.append(1)
        return outputs.logits()[0].amax(1)
"""


def test_code_that_keeps_count_is_not_thereby_edited():
    edit(STATEFUL)
    module = importlib.import_module("edited")
    own = [*MINE, "loss=cross_entropy", "loss._target_=edited.loss", "name=Ours", "seed=0,1"]
    run(*own)
    assert module.CALLS > 0
    assert list(report()) == ["Ours"]
    assert "leaves out" not in (TABLES / "paper.md").read_text()
    assert "0 trained, 0 evaluated" in run(*own).out
    edit(STATEFUL)  # As a new process finds it.
    module = importlib.import_module("edited")
    assert "0 trained, 0 evaluated" in run(*own).out
    module.WEIGHT = 2
    assert "has changed" in refused("run", "-m", *SHORT, *own)
