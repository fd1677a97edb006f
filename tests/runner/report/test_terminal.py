import os

import pytest
from support import TINY, finish, pixels, png, refused, results_in, start, succeed, write_files


def test_the_table_is_whole_in_a_narrow_terminal(runs, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    out, results = succeed("evaluate", *TINY).out, results_in(runs)
    row = next(line for line in out.splitlines() if line.startswith("unseen_digits")).split()
    assert row == [
        "unseen_digits",
        "533",
        *(f"{value:.2f}" for value in results["ood"]["unseen_digits"].values()),
    ]
    assert "validation_patches (validation)" in out


@pytest.mark.slow
def test_an_ascii_locale_still_gets_its_table_and_reads_lists(runs, tmp_path):
    write_files(tmp_path, {"é.png": png(pixels(8, 8)), "list.txt": "é.png"})
    ascii_locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    outcome = finish(start("evaluate", *TINY, "ood.sets.listed=list.txt", env=ascii_locale))
    assert "\nlisted " in outcome.out, outcome.err


def test_an_empty_store_has_no_report_but_a_status():
    assert "nothing to report" in refused("report")
    assert "0 ensembles" in succeed("status").out
