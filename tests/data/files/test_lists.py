import unicodedata

import pytest
from support import write_files

from oodlo import OodloError
from oodlo.data.files.lists import read_list

NAMES = ["a/one.png", "a b/two 2.JPG", "é猫/three.png"]
CLEAN = "a/one.png 0\na b/two 2.JPG 12\né猫/three.png 1\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank lines and comments": ("# images\n\n" + CLEAN.replace("\n", " \n \t\n")).encode(),
    "no last newline": CLEAN.strip().encode(),
    "tabs": "a/one.png\t0\na b/two 2.JPG\t\t12\t\né猫/three.png \t1".encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "quotes": CLEAN.replace("a b/two 2.JPG", '"a b/two 2.JPG"').encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_paths_and_labels(tmp_path, form):
    write_files(tmp_path, dict.fromkeys(NAMES, b"") | {"list.txt": FORMS[form]})
    assert read_list(tmp_path / "list.txt", None) == ([str(tmp_path / name) for name in NAMES], ["0", "12", "1"])


def test_openoods_layout_is_found_and_labels_are_optional(tmp_path):
    write_files(
        tmp_path,
        {"images_classic/svhn/a 1.png": b"", "benchmark_imglist/cifar10/svhn.txt": "svhn/a 1.png -1\nsvhn/a 1.png"},
    )
    paths, labels = read_list(tmp_path / "benchmark_imglist/cifar10/svhn.txt", None)
    assert (paths, labels) == ([str(tmp_path / "images_classic/svhn/a 1.png")] * 2, ["-1", None])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a/one.png 0\né.png 1".encode("cp1252"), "Line 2 .* UTF-8"),
        (b"a/one.png 0\n\na/one 1", "Line 3"),
        (b"\n\n", "lists no images"),
        (b"other/one.png 0", "files.list_root"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(tmp_path, content, message):
    write_files(tmp_path, {"a/one.png": b"", "list.txt": content})
    with pytest.raises(OodloError, match=message):
        read_list(tmp_path / "list.txt", None)
