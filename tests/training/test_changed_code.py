"""No number comes from other code than the user now has, and features are the ones that the user means."""

import json
import sys
from pathlib import Path

import pytest
import torch
from support import TINY, refused, succeed, untrained, weights_in, write_files

import oodlo
from oodlo import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.system.compute import Compute
from oodlo.system.used_code import used_code

LOSS = """
import torch.nn.functional as F
from edited_helper import pull

WEIGHT = 0.01

def loss(id_logits, labels, ood_logits):
    return F.cross_entropy(id_logits, labels) + WEIGHT * pull(ood_logits)

def unrelated():
    return 1
"""
HELPER = "def pull(logits):\n    return logits.square().mean()\n"
OWN = [*TINY, "trainer.max_epochs=1", "loss._target_=edited_loss.loss", "~loss.margin", "~loss.beta", "ood.test=[]"]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(loss=LOSS, helper=HELPER):
        write_files(tmp_path, {"edited_loss.py": loss, "edited_helper.py": helper})
        for name in ("edited_loss", "edited_helper"):
            sys.modules.pop(name, None)

    write()
    return write


@pytest.mark.parametrize(
    ("loss", "helper", "changed"),
    [
        (f"# A remark.\n{LOSS}".replace("    return F", '    """Words."""\n    return  F'), HELPER, []),
        (LOSS.replace("return 1", "return 2"), HELPER, []),
        (LOSS.replace("0.01", "0.75"), HELPER, ["edited_loss.py"]),
        (LOSS, HELPER.replace("square", "abs"), ["edited_helper.py"]),
    ],
)
def test_what_counts_as_a_change(write, loss, helper, changed):
    before = used_code(["edited_loss.loss"])
    write(loss, helper)
    assert [Path(file).name for file in used_code(["edited_loss.loss"]).changes_from(before)] == changed


SCALED = """
import torch

def loss(logits, labels):
    low = logits.min()
    high = logits.max()
    return high - low
"""


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("labels):", "labels: torch.Tensor) -> torch.Tensor:", False),
        ("low", "least", False),
        ("    return", "    print(f'{high.item()}', len(labels))\n    return", False),
        ("import torch", "import torch\nprint('loaded')", False),
        ("    return", "    print(torch.rand(1))\n    return", True),
        ("    return", "    print(low := 0)\n    return", True),
        ("    return", "    print(high.mul_(2))\n    return", True),
        ("high - low", "low - high", True),
        ("labels", "kept", True),
    ],
)
def test_hints_prints_and_the_names_of_variables_are_no_change(write, old, new, counts):
    write(SCALED)
    before = used_code(["edited_loss.loss"])
    write(SCALED.replace(old, new))
    assert bool(used_code(["edited_loss.loss"]).changes_from(before)) == counts


@pytest.mark.parametrize(
    ("body", "file", "counts"),
    [
        ("importlib.import_module('edited_helper').W", "edited_helper.py", True),
        ("__import__('edited_helper').W", "edited_helper.py", True),
        ("json.load(open('weights.json'))", "weights.json", True),
        ("json.load(open('weights.json'))['w'].a", "weights.json", True),
        ("open('log.json', mode='a')", "log.json", False),
        ("json.dump(1, open('log.json', 'w'))", "log.json", False),
    ],
)
def test_what_a_function_loads_when_it_is_called_counts(write, body, file, counts):
    write(f"import importlib, json\ndef loss():\n    return {body}\n")
    Path(file).write_text("W = 1")
    before = used_code(["edited_loss.loss"])
    Path(file).write_text("W = 2")
    assert bool(used_code(["edited_loss.loss"]).changes_from(before)) == counts


def test_a_further_seed_joins_members_that_were_recorded_by_their_broad_digests(write):
    write(LOSS.replace("labels,", "labels: object,", 1))
    succeed("run", *OWN, "name=Ours", "report.figures=false")
    code = used_code(["edited_loss.loss"])
    assert code.digests != code.broad_digests
    for path in Path("runs").rglob("code.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"digests": code.broad_digests}))
    succeed("run", "ensemble=Ours", "seed=1")
    assert set(oodlo.results()["row"]) == {"Ours"}


def test_stop_reuse_and_retrain(write):
    succeed("run", *OWN)
    first = weights_in("runs")
    write(LOSS.replace("0.01", "0.75"))
    for command in (["run"], ["export", "out=bundle"]):
        message = refused(*command, *OWN)
        assert all(word in message for word in ("edited_loss.py", "changed_code=retrain", "changed_code=reuse"))
    assert "edited_loss.py has changed" in succeed("status").out
    reused = succeed("run", *OWN, "changed_code=reuse")
    assert "edited_loss.py" in reused.err + reused.out
    assert "edited_loss.py" in Path("runs/report/index.html").read_text()
    assert weights_in("runs") == first
    succeed("train", *OWN, "changed_code=retrain")
    assert set(first) < set(weights_in("runs"))
    for version in (LOSS.replace("0.01", "0.75"), LOSS):  # Each finds its own ensemble.
        write(version)
        succeed("train", *OWN)
    assert len(weights_in("runs")) == 2 * len(first)


@pytest.mark.parametrize("layer", ["auto", "blocks.1", "blocks.0"])
def test_features_come_from_the_last_block_of_a_module_list_or_the_named_one(layer):
    member = untrained({"_target_": "plugins.Listed"}, [(0, 1)], feature_layer=layer)
    extractor = FeatureExtractor(member, Compute(torch.device("cpu"), "32-true"))
    last = extractor.read(torch.rand(2, 3, 16, 16), ["features"])["features"][-1]
    assert last.shape[1] == (6 if layer == "blocks.0" else 10)


def test_an_unknown_layer_is_refused_with_the_choices():
    with pytest.raises(OodloError, match=r"blocks"):
        untrained({"_target_": "plugins.Listed"}, [(0, 1)], feature_layer="block.1")
