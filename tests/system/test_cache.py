import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TINY, cache_entries, succeed, write_files

from oodlo.system.cache import Entry, cache_entry

OLD = "0123456789abcdef"


@given(
    st.sampled_from(["u1", "f8", "S16", "U3", [("a", "i4"), ("b", "u1", 5)]]), st.lists(st.integers(0, 9), min_size=1)
)
def test_chunks_come_back_joined(dtype, lengths):
    chunks, entry = [np.full((length, 3), at, dtype) for at, length in enumerate(lengths)], Entry(Path("entry"))
    entry.write([("odd", np.ones(3, "u1")), *(("rows", chunk) for chunk in chunks), ("note", np.array("é"))])
    np.testing.assert_array_equal(entry.read()["rows"], np.concatenate(chunks), strict=True)
    assert entry.read()["note"].item() == "é"


def test_damage_anywhere_is_noticed_or_harmless():
    entry = Entry(Path("entry"))
    entry.write([("values", np.arange(9))])
    whole = entry.path.read_bytes()
    flipped = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole)))
    for content in (*flipped, *(whole[:length] for length in range(len(whole)))):
        entry.path.write_bytes(content)
        assert entry.get(lambda: [("values", np.arange(9))])["values"].tolist() == list(range(9))


@pytest.fixture
def stale(runs):
    current = cache_entries("logits")[0].parent.name
    files = [f"logits/{OLD}/entry", f"report/{OLD}/entry", f"logits/{current}/.a.1.partial"]
    locks = {f"{kind}/{OLD}.lock": b"" for kind in ("logits", "report")}
    write_files(runs / "cache", dict.fromkeys(files, bytes(500_000)) | locks)
    return [runs / "cache" / name for name in files]


def test_clean_frees_what_cannot_be_used_and_nothing_else(runs, stale):
    write_files(
        runs / "cache", {"images/holiday/a.jpg": "mine", f"images/{OLD}/a.jpg": "mine", "data/cifar.tar": "big"}
    )
    kept = {path for path in runs.rglob("*") if path.is_file()} - set(stale)
    assert "Would free 1.5 MB" in succeed("clean", "--dry-run").out
    assert all(path.exists() for path in stale)
    assert "Freed 1.5 MB" in succeed("clean").out
    assert {path for path in runs.rglob("*") if path.is_file()} == kept
    assert "Evaluating" not in succeed("evaluate", *TINY).err


def test_clean_keeps_away_from_what_a_running_job_uses(runs, stale):
    code = "from oodlo.system.cache import *; from oodlo.system.cache import _claim"
    code += f"; _claim(Path('runs/cache/logits/{OLD}'))"
    code += "; cache_entry(Path('runs/cache'), 'logits', 0); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        succeed("clean")
        assert [path.exists() for path in stale] == [True, False, True]
        job.communicate(b"\n")
    succeed("clean")
    assert not any(path.exists() for path in stale)


def test_a_failed_folder_leaves_nothing():
    entry = cache_entry(Path("cache"), "archives", 0)
    with pytest.raises(ZeroDivisionError):
        entry.get_folder(lambda folder: folder.mkdir() or 1 / 0)
    assert not [path for path in entry.path.parent.iterdir() if path.is_dir()]
