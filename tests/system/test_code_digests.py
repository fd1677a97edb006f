import importlib
import sys

import pytest
from support import write_files

from oodlo.system.code_digests import source_digest
from oodlo.system.files import file_digest


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(files):
        write_files(tmp_path, files)
        importlib.invalidate_caches()

    return write


@pytest.mark.parametrize("edited", ["kit/net.py", "kit/parts/blocks.py", "kit/__init__.py", "loose_helper.py"])
def test_a_change_to_any_file_that_a_target_imports_shows(write, edited):
    files = {
        "kit/__init__.py": "raise RuntimeError('imported')",
        "kit/net.py": "import torch\nfrom .parts import blocks",
        "kit/parts/__init__.py": "",
        "kit/parts/blocks.py": "def block():\n    import loose_helper",
        "kit/unused.py": "",
        "loose_helper.py": "import kit.net",
    }
    write(files)
    before = source_digest("kit.net.Net")
    write({"kit/unused.py": "x = 1", edited: f'"""A docstring."""\n# A comment.\n{files[edited]}'})
    assert source_digest("kit.net.Net") == before
    write({edited: files[edited] + "\nx = 1"})
    assert source_digest("kit.net.Net") != before


def test_a_loaded_module_keeps_its_digest_until_it_is_reloaded(write, tmp_path):
    write({"edited_live.py": "x = 1"})
    module = importlib.import_module("edited_live")
    before = source_digest("edited_live.x")
    assert source_digest("edited_live.x", True) == file_digest(
        tmp_path / "edited_live.py"
    )  # As the first release recorded it.
    write({"edited_live.py": "x = 22"})
    assert source_digest("edited_live.x") == before
    importlib.reload(module)
    assert source_digest("edited_live.x") != before


def test_a_class_that_a_notebook_defines_again_shows(monkeypatch):
    def digest(factor):
        space = {"__name__": "__main__"}
        exec(f"class Mine:\n    def score(self, x):\n        return {factor} * x", space)
        monkeypatch.setattr(sys.modules["__main__"], "Mine", space["Mine"], raising=False)
        return source_digest("__main__.Mine")

    assert digest(2) == digest(2) != digest(3)
