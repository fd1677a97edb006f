import json
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from sklearn.metrics import roc_auc_score
from support import TINY, cache_entries, ensemble_for, only, refused, results_in, scores_in, succeed

from oodlo.networks.assembly import restore_classifier
from oodlo.networks.classifier import Member


@pytest.fixture
def passes(monkeypatch):
    """The number of images in each forward pass of any member."""
    sizes, forward = [], Member.run_trunk
    monkeypatch.setattr(Member, "run_trunk", lambda self, *given: sizes.append(len(given[0])) or forward(self, *given))
    return sizes


def forget_evaluations(runs):
    shutil.rmtree(only(runs.glob("ensembles/*/evaluations")))


def test_the_files_hold_what_a_reader_needs(trained):
    results, scores = results_in(trained), scores_in(trained)
    assert results["format"] == 2
    assert results["config"]["detector"]["epsilon"] == 0.002
    assert list(scores) == ["id", *results["ood"]] == ["id", "validation_patches", "unseen_digits", "photo_patches"]
    for name, metrics in results["ood"].items():
        assert scores[name].dtype == np.float64
        assert results["sets"][name]["images"] == len(scores[name])
        truth = [1] * len(scores["id"]) + [0] * len(scores[name])
        assert metrics["auroc"] == pytest.approx(100 * roc_auc_score(truth, [*scores["id"], *scores[name]]))
    assert results["sets"]["validation_patches"]["role"] == "validation"
    tested = [results["ood"][name]["auroc"] for name in ("unseen_digits", "photo_patches")]
    assert results["mean"]["auroc"] == pytest.approx(np.mean(tested))


@pytest.mark.slow
def test_the_histogram_is_drawn_only_if_figures_are_asked_for(runs):
    assert not list(runs.rglob("*.png"))
    forget_evaluations(runs)
    succeed("evaluate", *TINY, "report.figures=true")
    with Image.open(only(runs.rglob("histogram.png"))) as image:
        assert len(image.getcolors(10**6)) > 10


def test_the_command_computes_algorithm_2(runs):
    forget_evaluations(runs)
    succeed("evaluate", *TINY, "scoring.precision=32", "detector.epsilon=0.01")
    ensemble = ensemble_for(*TINY)
    images = torch.from_numpy(ensemble.dataset.test.images).permute(0, 3, 1, 2).double().div(255).requires_grad_()
    votes, total = torch.zeros(len(images), 7).double(), 0
    for index in range(2):
        weights = safetensors.torch.load_file(ensemble.folder.member(index).weights_path)
        member = restore_classifier(ensemble.architecture, ensemble.heads(index), weights).double()
        votes[:, list(ensemble.kept[index])] += member(images).softmax(dim=1)
        entropy = torch.distributions.Categorical(logits=member(images) / 1000).entropy().sum()
        p = (member(images - 0.01 * torch.autograd.grad(entropy, images)[0].sign()) / 1000).softmax(dim=1)
        total += p.amax(dim=1) + (p * p.log()).sum(dim=1)
    expected = total.detach().numpy() / 2
    np.testing.assert_allclose(scores_in(runs)["id"], expected, rtol=0, atol=expected.std() / 100)
    assert results_in(runs)["accuracy"] == pytest.approx(
        100 * (votes.argmax(dim=1).numpy() == ensemble.dataset.test.labels).mean()
    )


@pytest.mark.slow
def test_scores_do_not_depend_on_the_batch_size(runs, passes):
    before = scores_in(runs)
    forget_evaluations(runs)
    succeed("evaluate", *TINY, "scoring.batch_size=37", "paths.cache=empty")
    assert max(passes) == 37
    for name, scores in scores_in(runs).items():
        np.testing.assert_allclose(scores, before[name], rtol=0, atol=1e-9)


def test_a_repeat_or_another_score_makes_no_forward_pass(runs, passes):
    before = scores_in(runs)
    forget_evaluations(runs)
    succeed("evaluate", *TINY)
    np.testing.assert_array_equal(scores_in(runs)["id"], before["id"])
    succeed("evaluate", "-m", *TINY, "detector.score=softmax,entropy")
    succeed("evaluate", *TINY, "detector=msp")
    assert passes == []
    assert len(list(runs.rglob("results.json"))) == 4


@pytest.mark.slow
def test_a_sweep_shares_the_clean_pass_and_the_gradient(runs, passes):
    succeed(
        "evaluate",
        "-m",
        *TINY,
        "scoring.max_images=50",
        "detector.epsilon=0,0.001,0.003",
        "detector.temperature=1,10",
    )
    members, sets, perturbed = 2, 5, 2 * 2  # The held-out images are a set too.
    assert passes == [50] * members * sets * (1 + perturbed)


@pytest.mark.parametrize(
    "change",
    [
        "detector.epsilon=0.01",
        "detector.temperature=2",
        "detector.objective=cross_entropy",
        "scoring.max_images=300",
    ],
)
@pytest.mark.slow
def test_the_cache_never_answers_for_other_settings(runs, change):
    forget_evaluations(runs)
    succeed("evaluate", *TINY, change)
    with_cache = scores_in(runs)
    forget_evaluations(runs)
    succeed("evaluate", *TINY, change, "paths.cache=empty")
    np.testing.assert_array_equal(with_cache["id"], scores_in(runs)["id"])


@pytest.mark.slow
def test_each_precision_has_its_own_cache_and_folder(runs):
    forget_evaluations(runs)
    succeed("evaluate", "-m", *TINY, "scoring.max_images=20", "scoring.precision=32,bf16")
    first, second = (np.load(path)["id"] for path in runs.rglob("scores.npz"))
    assert not np.array_equal(first, second)
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_new_weights_make_old_results_and_logits_void(runs):
    from oodlo.system.files import file_digest

    before, folder = scores_in(runs), only(runs.glob("ensembles/*/member-1"))
    weights = safetensors.torch.load_file(folder / "weights.safetensors")
    safetensors.torch.save_file(weights | {"mean": weights["mean"] + 0.1}, folder / "weights.safetensors")
    record = json.loads((folder / "member.json").read_text())
    (folder / "member.json").write_text(
        json.dumps(record | {"weights_sha256": file_digest(folder / "weights.safetensors")})
    )
    succeed("evaluate", *TINY)
    assert not np.array_equal(scores_in(runs)["id"], before["id"])


@pytest.mark.slow
def test_a_damaged_cache_entry_is_computed_again(runs):
    before = scores_in(runs)
    forget_evaluations(runs)
    for path in cache_entries("logits"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 0x40
        path.write_bytes(content)
    assert "is damaged" in succeed("evaluate", *TINY).err
    np.testing.assert_array_equal(scores_in(runs)["id"], before["id"])


def test_an_unfinished_ensemble_is_not_evaluated(runs):
    only(runs.glob("ensembles/*/member-1/member.json")).unlink()
    assert "Not trained yet: member-1." in refused("evaluate", *TINY)


def test_a_forgotten_override_is_pointed_out(runs):
    assert "differs in: model.width." in refused("evaluate", *TINY, "model.width=5")
