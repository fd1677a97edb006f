"""The report as a reader meets it: in a browser, in LaTeX and in a spreadsheet."""

import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from PIL import Image
from support import (
    TINY,
    class_images,
    csv_rows,
    ensemble_for,
    only,
    scores_in,
    succeed,
    write_files,
    write_images,
)

from oodlo.runner.report.formats import markdown_text
from oodlo.system.files import read_arrays

SET = "=1+[a]<img src=x>$x^$ & 50%_{b}#~\\ é猫|*"
CLASSES = ("<script>alert(1)", "$\\frac$", "_under", "猫 & co")
FIGURES = ("ablation", "histograms", "roc", "pr", "training", "mistakes", "risk", "reliability", "sheet")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Of a sweep in which a set, the classes and the title have the worst names that we could think of."""
    home = tmp_path_factory.mktemp("odd")
    write_images(home / "photos/train", class_images(20, CLASSES))
    write_images(home / "photos/ood" / SET, class_images(3, ["x"], seed=5))
    title = json.dumps("[t] \\ <b>&")
    write_files(home, {"mine/experiment/odd.yaml": f"# @package _global_\nreport: {{title: {title}}}"})
    small = [
        "model.width=4",
        "split.k=2",
        "trainer.max_epochs=2",
        "ood.test=[]",
        "detector.temperature=1,10",
        "seed=0,1",
        "report.images=true",
    ]
    where = [f"data.root={home}/photos", f"paths.runs={home}/runs"]
    succeed("run", "-m", "-cd", home / "mine", "experiment=odd", "data=folder", *small, *where)
    return home / "runs/report"


def program(*names):
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"{names[0]} is not installed")
    return found


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def load(server, tmp_path):
    # The policy makes the browser itself note every load that is not inline, whatever its address.
    probe = """<script>
      const refused = [];
      addEventListener("securitypolicyviolation", event => refused.push(event.blockedURI));
      addEventListener("load", () => setTimeout(() => document.title = JSON.stringify({
        refused, widths: [...document.images].map(image => image.naturalWidth), scripts: document.scripts.length,
        headings: [...document.querySelectorAll("h2, th")].map(each => each.textContent)}), 100));
    </script><meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""

    def load(html):
        server.files["index.html"] = html.replace('<meta charset="utf-8">', '<meta charset="utf-8">' + probe).encode()
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
        command = [
            program("chromium", "chromium-browser", "google-chrome"),
            *(f"--{flag}" for flag in f"{flags} disable-sync no-proxy-server dump-dom".split()),
            *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--virtual-time-budget=5000",
            f"--user-data-dir={tmp_path}/profile",
            f"{server.url}/index.html",
        ]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
        return json.loads(only(Page(re.search("<title>(.*?)</title>", dom)[1]).texts))

    return load


@pytest.mark.slow
def test_chromium_shows_the_page_and_asks_for_nothing_else(report, server, load):
    html = (report / "index.html").read_text()
    seen = load(html)
    assert (seen["refused"], seen["scripts"], server.requests) == ([], 1, ["/index.html"])
    assert len(seen["widths"]) == len(FIGURES)
    assert min(seen["widths"]) > 200
    assert {"[t] \\ <b>&: folder", f"{SET} ↑"} <= set(seen["headings"])
    stray = f"{server.url}/stray.png"
    assert load(html.replace("</h1>", f'</h1><img src="{stray}">'))["refused"] == [stray]


@pytest.fixture
def flagged(report):
    photos = report.parents[1] / "photos"
    overrides = ["data=folder", f"data.root={photos}", "split=single", "model.width=4", "trainer.max_epochs=1"]
    succeed("train", *overrides)
    succeed("export", *overrides, "detector=cosine", "tpr=0.8", "out=bundle")
    write_images(Path("new"), {f"{SET}.png": 255 - class_images(1)["ant/000.png"]})
    succeed("predict", "bundle=bundle", "images=new", "out=a.csv", "page=flagged.html", f"examples={photos}")
    return Path("flagged.html").read_text()


@pytest.mark.slow
def test_the_page_of_flagged_photos_keeps_names_as_text(flagged):
    page = Page(flagged)
    assert "1 of 1 photos are flagged" in page.texts
    assert f"new/{SET}.png" in page.texts
    assert [attributes["src"][:15] for _, attributes in page.tags if "src" in attributes] == ["data:image/jpeg"] * 5


@pytest.mark.slow
def test_chromium_shows_the_flagged_photos(flagged, load):
    seen = load(flagged)
    assert (seen["refused"], seen["scripts"], seen["widths"]) == ([], 1, [8] * 5)


@pytest.mark.slow
def test_every_link_leads_to_a_file_and_every_figure_is_png_and_pdf(report):
    page = Page((report / "index.html").read_text())
    links = {attributes["href"] for tag, attributes in page.tags if tag == "a"}
    assert links == {path.relative_to(report).as_posix() for path in report.glob("*/*")}
    assert all(attributes["src"].startswith("data:") for tag, attributes in page.tags if "src" in attributes)
    assert SET in page.texts
    for name in FIGURES:
        assert (report / f"figures/odd-folder-{name}.pdf").read_bytes().startswith(b"%PDF")
        with Image.open(report / f"figures/odd-folder-{name}.png") as image:
            assert len(image.getcolors(10**6)) > 10


def test_the_latex_compiles_whole_and_table_by_table(report, tmp_path):
    inputs = "".join(f"\\input{{{path}}}" for path in report.glob("tables/*.tex"))
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\newcommand{\oodlointerval}[2]{}"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    for source in (report / "tables.tex", tmp_path / "paper.tex"):
        command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", source]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120, check=False)
        assert done.returncode == 0, done.stdout
        assert "Overfull" not in done.stdout
    assert r"\$x\textasciicircum{}\$ \& 50\%\_\{b\}\#" in (report / "tables.tex").read_text()


def test_a_name_is_no_formula_in_a_spreadsheet(report):
    assert {row["OOD set"] for row in csv_rows(report / "tables/odd-folder-metrics.csv")} == {f"'{SET}"}
    assert f"'{SET}" in csv_rows(report / "tables/odd-folder-auroc.csv")[0]
    assert {row["set"] for row in csv_rows(report / "runs.csv")} == {f"'{SET}"}


@given(st.text("ab1_*`[]()<>!&;#\\|~$é", min_size=1, max_size=12))
def test_a_name_stays_text_in_markdown(name):
    html = MarkdownIt().enable(["table", "strikethrough"]).render(f"| a |\n| --- |\n| {markdown_text(name)} |")
    assert Page(re.search("<td>(.*)</td>", html)[1]).texts == [name]


def test_the_gallery_has_the_lowest_id_and_the_highest_ood_scores(trained):
    mistakes, scores = read_arrays(only(trained.rglob("mistakes.npz"))), scores_in(trained)
    np.testing.assert_array_equal(scores["id"][mistakes["rows:id"]], np.sort(scores["id"])[:10])
    unseen = scores["unseen_digits"]
    np.testing.assert_array_equal(unseen[mistakes["rows:unseen_digits"]], np.sort(unseen)[::-1][:10])
    test = ensemble_for(*TINY).dataset.test
    np.testing.assert_array_equal(mistakes["images:id"], test.images[mistakes["rows:id"]])
    np.testing.assert_array_equal(mistakes["classes:id"], test.labels[mistakes["rows:id"]])


@pytest.mark.slow
def test_figures_are_drawn_again_only_when_their_runs_change(runs, monkeypatch):
    from oodlo.runner.report import figures

    drawn = []
    monkeypatch.setattr(figures, "rendered", lambda *_: drawn.append(1) or [b"png", b"pdf"])
    for _ in range(2):
        succeed("report")
    assert len(drawn) == len(FIGURES)
    succeed("run", *TINY, "detector=msp", "report.figures=true")
    assert len(drawn) == 2 * len(FIGURES)
