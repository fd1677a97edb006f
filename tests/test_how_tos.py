"""Each how-to is run as it is written, on a smaller demo."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from support import csv_rows, only, pixels, succeed, write_files, write_images

import oodlo.detectors
import oodlo.method.losses
import oodlo.networks

HOW_TOS = Path(__file__).parents[1] / "docs/how-to"
SMALLER = ["split.k=2", "trainer.max_epochs=2", "scoring.max_images=60", "report.figures=false"]


def blocks(page, *languages):
    return [text for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL) if language in languages]


@pytest.mark.parametrize(
    ("name", "in_report"),
    [
        ("detector", "detector=distance"),
        ("loss", "loss=centre"),
        ("training-step", "module=mixup"),
        ("network", "detector=react"),
        ("data-set", "runs-bars"),
        ("recipe", "augmentation=turns"),
        ("checkpoint", "detector=fdbd"),
    ],
)
@pytest.mark.slow
def test_one_python_file_and_one_yaml_file_add_the_thing(tmp_path, name, in_report):
    page = (HOW_TOS / f"{name}.md").read_text()
    files = {text.split()[1]: text for text in blocks(page, "python", "yaml")}
    assert [Path(path).suffix for path in files] == [".py", ".yaml"]
    write_files(tmp_path, files)
    write_images(tmp_path / "new_photos", {"a.png": pixels(8, 8)})
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if program == "python":
            runpy.run_path(only(arguments), run_name="__main__")
        else:
            succeed(*arguments, *(SMALLER[2:] if name == "checkpoint" else SMALLER))
    succeed("report", "report.figures=false")
    rows = [row for row in csv_rows("runs/report/runs.csv") if in_report in f"{row['comparison']} {row['row']}"]
    assert rows
    assert np.isfinite([float(row["auroc"]) for row in rows]).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_library_how_to_runs_with_our_loss_and_step_and_loads_nothing_of_the_runner():
    script, loss, step = (
        only(blocks((HOW_TOS / f"{name}.md").read_text(), "python")) for name in ("library", "loss", "training-step")
    )
    own = script.replace("oodlo.LeaveOutModule(", "Mixup(").replace(
        "data.kept)\n", "data.kept, loss=CentreLoss(0.1))\n"
    )
    report = "\nimport json, sys\nprint(json.dumps([evaluation.results, list(sys.modules)]))"
    for program in (script, loss + step + own):
        output = subprocess.run(
            [sys.executable, "-c", program + report], check=True, capture_output=True, text=True
        ).stdout
        results, modules = json.loads(output.splitlines()[-1])
        assert results["accuracy"] > 95
        assert results["ood"]["unseen"]["auroc"] > 85
        assert not [name for name in modules if re.match(r"hydra|oodlo\.(cli|jobs|report|runs|config|compat)", name)]


def test_the_cluster_how_to_plans_its_jobs():
    lines = "".join(blocks((HOW_TOS / "cluster.md").read_text(), "sh")).replace("\\\n", "").splitlines()
    sweeps = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("oodlo run")]
    assert len(sweeps) >= 2
    for arguments in sweeps:
        assert "18 to train and 3 to evaluate" in succeed(*arguments, "--dry-run", "paths.runs=runs").out


def test_every_link_in_the_manual_leads_somewhere():
    root, broken = HOW_TOS.parents[1], []
    for page in [root / "README.md", root / "CHANGELOG.md", *root.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.exists() else []
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, path, anchor))
    assert broken == []


@pytest.mark.slow
def test_the_notebook_is_stored_without_outputs_and_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("OODLO_CACHE", str(tmp_path / "cache"))
    notebook = nbformat.read(HOW_TOS.parents[1] / "examples/tour.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert int(re.search(r"(\d+)% of the unseen digits", str(notebook.cells[-1].outputs))[1]) > 30


def test_the_help_and_the_reference_name_every_preset():
    root = HOW_TOS.parents[1]
    helped, reference = succeed("run", "--help").out, (root / "docs/configuration.md").read_text()
    for name in {path.stem for path in root.glob("conf/preset/*.yaml")} - {"none"}:
        assert f" {name}: " in helped
        assert f"`{name}`" in reference


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_from_a_sweep_to_a_compiled_table(tmp_path):
    page = (HOW_TOS / "paper.md").read_text()
    write_files(tmp_path, {text.split()[1]: text for text in blocks(page, "python", "yaml", "latex")})
    write_images(tmp_path / "outliers", {f"{at}.png": pixels(8, 8, seed=at) for at in range(20)})
    for line in only(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if program == "pdflatex":
            subprocess.run([program, *arguments], check=True, capture_output=True)
        else:
            succeed(*arguments, *(["split.k=2"] if "name=Ours" in line else []), *SMALLER[1:])
    assert Path("paper.pdf").stat().st_size > 10_000
    assert [row["Method"] for row in csv_rows("runs/report/tables/paper.csv")] == [
        "MSP",
        "ODIN",
        "Outlier Exposure",
        "Ours",
    ]
    assert [row["Seeds"] for row in csv_rows("runs/report/tables/differences.csv")] == ["3"] * 3


def test_the_reference_has_every_config_file_detector_loss_and_network():
    root = HOW_TOS.parents[1]
    keys, components = ((root / f"docs/{name}.md").read_text() for name in ("keys", "components"))
    assert set(re.findall(r'--8<-- "(.*)"', keys)) == {
        each.relative_to(root).as_posix() for each in root.glob("conf/**/*.yaml")
    }
    losses = [name for name in vars(oodlo.method.losses) if name.endswith("_loss")]
    assert not [
        name for name in (*oodlo.detectors.__all__, *oodlo.networks.__all__, *losses) if f".{name}\n" not in components
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["training-on", "open-set"])
def test_the_examples_on_the_digits_run(tmp_path, page):
    write_images(tmp_path / "outliers", {f"{at}.png": pixels(8, 8, seed=at) for at in range(20)})
    lines = "".join(blocks((HOW_TOS.parent / f"{page}.md").read_text(), "sh")).splitlines()
    for line in (each for each in lines if "cifar10" not in each and "experiment=" not in each):
        succeed(*shlex.split(line)[1:], *SMALLER[1:], "model.width=4", "selection.max_ood_images=20")
    assert len(csv_rows("runs/report/tables/paper.csv")) >= 1
