import hashlib
import io
import re
import sys
import tarfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import pytest
from support import pixels, tar, write_files

from oodlo import OodloError
from oodlo.data.datasets import download
from oodlo.data.datasets.download import Published, fetch
from oodlo.data.root import DataRoot

CONTENT = pixels(5000).tobytes()
ARCHIVE = tar({"set/inner/a.bin": CONTENT})


@pytest.fixture
def root(tmp_path):
    return DataRoot(tmp_path / "data", tmp_path / "cache")


def offer(server, archive=ARCHIVE):
    server.files["set.tar.gz"] = archive
    return Published(f"{server.url}/set.tar.gz", hashlib.md5(archive).hexdigest(), "set.tar.gz", ("set/inner",))


def files_in(folder):
    return sorted(
        str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"
    )


def test_a_set_is_downloaded_and_unpacked_once(server, root):
    source = offer(server)
    write_files(root.path, {".set.tar.gz.ab.partial": b"left by a killed job", ".set.cd.partial/inner/a.bin": b""})
    assert fetch(source, root) == fetch(source, root) == root.path
    assert (root.path / "set/inner/a.bin").read_bytes() == CONTENT
    assert files_in(root.path) == ["set.tar.gz", "set/inner/a.bin"]
    assert len(server.requests) == 1


@pytest.mark.slow
def test_jobs_that_want_the_same_set_download_it_once(server, root):
    source, server.delay = offer(server), 1
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        assert list(pool.map(fetch, [source] * 3, [root] * 3)) == [root.path] * 3
    assert len(server.requests) == 1
    assert (root.path / "set/inner/a.bin").read_bytes() == CONTENT


@pytest.mark.parametrize("fault", ["404", "web page", "wrong checksum"])
def test_a_failed_download_leaves_nothing_and_says_which_file_goes_where(server, root, fault):
    source = offer(server)
    server.files["set.tar.gz"] = {"404": None, "web page": b"\n<!DOCTYPE html>Sign in", "wrong checksum": b"x"}[fault]
    with pytest.raises(OodloError, match=fault) as error:
        fetch(source, root)
    assert len(server.requests) == 1
    assert f"Get it from {source.url}" in str(error.value)
    assert f"put it at {root.path / 'set.tar.gz'}" in str(error.value)
    assert files_in(root.path) == []


@pytest.fixture
def flaky(monkeypatch):
    """gdown without its pauses, and with pieces as small as this archive."""
    import gdown

    module = sys.modules[gdown.download.__module__]
    monkeypatch.setattr(module, "CHUNK_SIZE", 100)
    monkeypatch.setattr(module, "_wait_or_cancel", lambda **_: None)


def test_a_connection_that_is_cut_is_resumed(server, root, flaky):
    source, server.faults = offer(server), ["cut"] * 4
    assert (fetch(source, root) / "set/inner/a.bin").read_bytes() == CONTENT
    assert server.sent == len(ARCHIVE)
    assert files_in(root.path) == ["set.tar.gz", "set/inner/a.bin"]


@pytest.mark.parametrize("heeds_ranges", [True, False])
def test_the_next_command_goes_on_where_one_gave_up_or_starts_over(server, root, flaky, heeds_ranges):
    source, server.faults, server.heeds_ranges = offer(server), ["cut"] * (6 if heeds_ranges else 1), heeds_ranges
    with pytest.raises(OodloError, match="The same command tries again"):
        fetch(source, root)
    assert (fetch(source, root) / "set/inner/a.bin").read_bytes() == CONTENT
    # gdown begins with a request for all of it, which it drops. The other answers add up to one archive, or to more.
    assert (server.sent == 2 * len(ARCHIVE)) == heeds_ranges


def test_a_part_of_another_file_is_dropped(server, root):
    write_files(root.path, {".set.tar.gz.download": b"an older version"})
    assert (fetch(offer(server), root) / "set/inner/a.bin").read_bytes() == CONTENT


def test_a_download_shows_its_progress(server, root, monkeypatch, caplog):
    monkeypatch.setattr("oodlo.system.progress._SECONDS_BETWEEN_LINES", 0)
    with caplog.at_level("INFO", "oodlo"):
        fetch(offer(server), root)
    assert re.search(r"Downloading set\.tar\.gz: [\d.]+kB", caplog.text)


def test_nothing_is_asked_for_when_downloads_are_off(server, tmp_path):
    with pytest.raises(OodloError, match="downloads are off"):
        fetch(offer(server), DataRoot(tmp_path, tmp_path, download=False))
    assert server.requests == []


def with_link():
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        link = tarfile.TarInfo("set/inner")
        link.type, link.linkname = tarfile.SYMTYPE, ".."
        archive.addfile(link)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "archive",
    [
        tar({"set/inner/a.bin": b"a", "../../escaped": b"x"}),
        with_link(),
        tar({"other/a.bin": b"a"}),
        ARCHIVE[:2000],
        ARCHIVE[:2000] + bytes([ARCHIVE[2000] ^ 1]) + ARCHIVE[2001:],
    ],
    ids=["outside", "link", "wrong layout", "truncated", "flipped bit"],
)
def test_a_bad_archive_unpacks_nothing(server, root, tmp_path, archive):
    write_files(root.path, {"set.tar.gz": archive})
    with pytest.raises(OodloError, match=r"set\.tar\.gz .*Replace it"):
        fetch(replace(offer(server), md5=hashlib.md5(archive).hexdigest()), root)
    assert files_in(tmp_path) == ["data/set.tar.gz"]


def test_a_users_incomplete_folder_is_never_overwritten(server, root):
    write_files(root.path, {"set/notes.txt": b"mine"})
    with pytest.raises(OodloError, match=r"Move .* away"):
        fetch(offer(server), root)
    assert (root.path / "set/notes.txt").read_bytes() == b"mine"


def test_a_read_only_root_is_unpacked_into_the_cache(server, root, monkeypatch):
    write_files(root.path, {"set.tar.gz": ARCHIVE})
    monkeypatch.setattr(download.os, "access", lambda *_: False)
    assert (fetch(offer(server), root) / "set/inner/a.bin").read_bytes() == CONTENT
    assert files_in(root.path) == ["set.tar.gz"]
    assert server.requests == []
