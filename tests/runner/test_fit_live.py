"""`oodlo.fit` on the user's own model, transform or embeddings, against plain torch."""

import copy
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from support import class_images, png, write_images
from torch import nn
from torch.utils.data import DataLoader, Subset, SubsetRandomSampler, TensorDataset
from torchvision import transforms
from torchvision.datasets import ImageFolder

import oodlo
from oodlo import OodloError

GENERATOR = torch.Generator().manual_seed(0)
LABELS = torch.arange(180) % 3
IMAGES = torch.rand(180, 3, 8, 8, generator=GENERATOR) + torch.eye(3)[LABELS, :, None, None]
DATA, HELD, NEW = TensorDataset(IMAGES[:100], LABELS[:100]), IMAGES[100:150], IMAGES[150:]


def net(outputs=3, activation=nn.ReLU):
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 4, 3), activation(), nn.Conv2d(4, 6, 3), activation(), nn.AdaptiveAvgPool2d(1), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(6, outputs))


def trained(model, images=IMAGES[:100], labels=LABELS[:100]):
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(40):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()
    return model


class Around(nn.Module):
    def __init__(self, model, finish=lambda logits: logits):
        super().__init__()
        self.model, self.finish = model, finish

    def forward(self, images):
        return self.finish(self.model(images))


class WithView(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.last = nn.Conv2d(3, 2, 3), nn.Linear(72, 3)

    def forward(self, images):
        return self.last(self.conv(images).relu().view(-1, 72))


def scores(model, data=DATA, **options):
    return oodlo.fit(data, model=model, **{"calibration": HELD, **options}).predict(NEW).scores


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: Around(Around(model)),
        lambda model: nn.Sequential(nn.Identity(), model),
        lambda model: Around(model, lambda logits: SimpleNamespace(logits=logits)),
        lambda model: Around(model, lambda logits: {"loss": None, "logits": logits}),
    ],
)
def test_a_wrapper_or_an_output_object_changes_no_score(wrap):
    np.testing.assert_allclose(scores(wrap(net())), scores(net()), atol=1e-6)


def test_a_network_with_view_gives_its_own_scores():
    model = WithView()
    np.testing.assert_allclose(scores(model, detector="msp"), model(NEW).softmax(1).amax(1).detach(), atol=1e-6)


@pytest.mark.parametrize("finish", [lambda logits: logits, lambda logits: logits[:, 0]])
def test_one_logit_is_two_classes_with_the_sigmoids_odds(finish):
    model, two = Around(net(1), finish), TensorDataset(IMAGES[:100], (LABELS[:100] > 0).float())
    chance = net(1)(NEW).sigmoid()[:, 0].detach()
    np.testing.assert_allclose(scores(model, two, detector="msp"), chance.maximum(1 - chance), atol=1e-6)
    assert np.ptp(scores(model, two, detector="fdbd")) < np.inf
    with pytest.raises(OodloError, match="sigmoid"):
        scores(Around(model, torch.sigmoid), two)
    with pytest.raises(OodloError, match="same score"):
        scores(model, TensorDataset(IMAGES[:100], 0 * LABELS[:100]), detector="msp")


def test_a_flattened_map_is_no_stage():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(288, 5), nn.ReLU(), nn.Linear(5, 3))
    state = oodlo.fit(DATA, model=model, calibration=HELD)._scorer.bundle.detector_state
    assert len(state["0/mean"]) == 2 * 8 + 2 * 5 + 5


def test_samplers_dicts_and_collation_mean_what_they_do_to_torch():
    whole = TensorDataset(IMAGES, LABELS)
    first, second = (DataLoader(whole, 7, sampler=SubsetRandomSampler(rows)) for rows in (range(100), range(100, 150)))
    dicts = [{"pixel_values": image / 2, "label": int(label)} for image, label in DATA]
    doubled = DataLoader(
        dicts,
        9,
        collate_fn=lambda items: (2 * torch.stack([each["pixel_values"] for each in items]), [items[0]["label"]]),
    )
    expected = oodlo.fit(DATA, model=net(), calibration=HELD).predict(NEW).p_values
    for data, held in ((first, second), (doubled, HELD)):
        np.testing.assert_array_equal(oodlo.fit(data, model=net(), calibration=held).predict(NEW).p_values, expected)


def test_calibration_images_among_the_data_do_not_count():
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            return IMAGES[row] + torch.rand(()) / 100, LABELS[row]

    noisy = Noisy(IMAGES, LABELS)
    for data, held in ((DATA, IMAGES[50:150].clone()), (Subset(noisy, range(100)), Subset(noisy, range(50, 150)))):
        assert "Calibration images: 50" in str(oodlo.fit(data, model=net(), calibration=held))
    with pytest.raises(OodloError, match="among the data"):
        oodlo.fit(DATA, model=net(), calibration=DATA)


def test_a_model_that_knows_its_data_needs_other_images_for_the_threshold():
    model = trained(net())
    with pytest.raises(OodloError, match="calibration="):
        oodlo.fit(DATA, model=model)
    detector = oodlo.fit(IMAGES[100:], LABELS[100:], model=model, calibration=0.3)
    assert ("Calibration images: 24" in str(detector), detector.accuracy) == (True, 100)
    assert oodlo.fit(DATA, model=model, calibration=HELD).accuracy is None


TRANSFORM = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.4, 0.2)])


@pytest.fixture
def on_folders():
    write_images(Path("photos/train"), class_images(15, ("2", "10", "1")))
    write_images(Path("photos/val"), class_images(10, ("2", "10", "1"), seed=1))
    torch.manual_seed(0)
    return trained(WithView(), *next(iter(DataLoader(ImageFolder("photos/train", TRANSFORM), 99))))


def test_a_transform_lets_it_read_files_as_imagefolder_does(on_folders):
    held = ImageFolder("photos/val", TRANSFORM)
    expected = oodlo.fit(ImageFolder("photos/train", TRANSFORM), model=on_folders, calibration=held).predict(held)
    detector = oodlo.fit("photos", model=on_folders, transform=TRANSFORM)
    detector.save("bundle")
    paths = [path for path, _ in held.samples]
    arrays = np.stack([np.asarray(Image.open(path)) for path in paths])
    loaded = oodlo.load("bundle", model=WithView(), transform=TRANSFORM)
    for images in ("photos/val", paths, arrays, map(png, arrays), ImageFolder("photos/val"), held):
        np.testing.assert_allclose(loaded.predict(images).scores, expected.scores, atol=1e-5)
    frame = pickle.loads(pickle.dumps(detector)).predict("photos/val").to_frame()
    assert frame["class"].tolist() == [Path(path).parent.name for path in frame["path"]]
    assert list(frame) == ["path", "class", "confidence", "score", "p_value", "is_ood"]
    assert len(detector.predict([paths[0], b"no image"], skip_unreadable=True).skipped) == 1
    with pytest.raises(OodloError, match="other logits"):
        oodlo.load("bundle", model=WithView(), transform=transforms.ToTensor())


def test_class_names_follow_the_logits_or_are_refused(on_folders):
    model = Around(on_folders, lambda logits: logits[:, [2, 0, 1]])
    with pytest.raises(OodloError, match="not for the classes in the order"):
        oodlo.fit("photos", model=model, transform=TRANSFORM)
    renumbered = ImageFolder("photos/train", TRANSFORM, target_transform=[1, 2, 0].__getitem__)
    assert oodlo.fit(renumbered, model=model, calibration=0.5).classes == ["2", "1", "10"]
    model.config = SimpleNamespace(id2label={0: "2", 1: "1", 2: "10"})
    for data in ("photos", ImageFolder("photos/train")):
        detector = oodlo.fit(data, model=model, transform=TRANSFORM, calibration=ImageFolder("photos/val"))
        assert detector.classes == ["2", "1", "10"]
        assert set(detector.predict("photos/val/10").classes) == {"10"}


def test_a_bundle_refuses_another_model_of_the_same_shapes():
    oodlo.fit(DATA, model=net(), calibration=HELD).save("bundle")
    with pytest.raises(OodloError, match="other logits"):
        oodlo.load("bundle", model=net(activation=nn.GELU))


def test_a_member_keeps_its_classes_and_a_model_of_vectors_its_shape():
    member = oodlo.LeaveOutModule(nn.Linear(192, 2), [0, 2])
    vectors, kept = IMAGES.flatten(1), LABELS != 1
    detector = oodlo.fit(vectors[kept], LABELS[kept], model=member, detector="msp", calibration=0.3)
    np.testing.assert_array_equal(detector.predict(vectors).labels, 2 * member(vectors).argmax(dim=1))
    for model, cause in ((member, "the label 1"), (oodlo.LeaveOutEnsemble([member]), "not an ensemble")):
        with pytest.raises(OodloError, match=cause):
            oodlo.fit(vectors, LABELS, model=model)


CENTRES = 3 * np.random.default_rng(0).normal(size=(6, 12))
VECTORS = CENTRES[np.arange(250) % 5] + np.random.default_rng(1).normal(size=(250, 12))
NAMES = np.array(list("abcde"))[np.arange(250) % 5]


def test_embeddings_give_the_nearest_neighbours_cosine_and_a_bundle_without_code():
    plain = ["detector.stages=last"]
    detector = oodlo.fit(
        VECTORS[:150], NAMES[:150], detector="neighbours", calibration=VECTORS[150:200], overrides=plain
    )
    unit = VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True)
    detector.save("bundle")
    np.save("new.npy", VECTORS[200:])
    for new in (VECTORS[200:], pd.DataFrame(VECTORS[200:]), VECTORS[200:].tolist(), "new.npy"):
        result = oodlo.load("bundle").predict(new)
        np.testing.assert_allclose(result.scores, (unit[200:] @ unit[:150].T).max(axis=1), atol=1e-5)
        assert result.classes.tolist() == NAMES[200:].tolist()
    assert len(detector.predict(VECTORS[0])) == 1
    with pytest.raises(OodloError, match=r"\(12,\)"):
        detector.predict(VECTORS[:, :5])


def test_the_summary_of_embeddings_and_their_drift():
    detector = oodlo.fit(VECTORS[:200], NAMES[:200])
    unseen = CENTRES[5] + np.random.default_rng(2).normal(size=(20, 12))
    assert "Held-out accuracy: 100.0%" in str(detector)
    assert f"Forecast AUROC on a new class: {detector.forecast['auroc']:.1f}" in str(copy.deepcopy(detector))
    assert detector.forecast["auroc"] > 90
    assert detector.drift(VECTORS[200:]).p_value > 0.01
    drift = detector.drift(np.concatenate([VECTORS[200:], unseen]))
    assert (drift.p_value < 0.01, drift.flagged > 0.25) == (True, True)
    assert detector.thresholds(VECTORS[200:], unseen, tpr=0.9)["caught"].tolist() == [1]
    assert oodlo.fit(VECTORS).classes == ["good"]
