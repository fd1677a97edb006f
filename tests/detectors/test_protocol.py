import numpy as np
import pytest
from support import TINY, as_input, classifiers_of, ensemble_for, evaluated, refused, succeed, write_files

import oodlo

OWN = """
import oodlo

class Own(oodlo.BaseDetector):
    def __init__(self, fault=""):
        self.fault = fault

    def fit(self, data):
        training = data.training(at_most=50)
        assert (len(training), len(training.labels)) == (50, 50)
        self.shift = next(data.held_out().penultimate()).mean()
        if self.fault == "state":
            self.shift = float(self.shift)

    def score(self, outputs):
        assert outputs.labels is None
        features = next(outputs.penultimate()) - self.shift
        return features if self.fault == "shape" else features.sum(dim=1)
"""
CHOICE = ["--config-dir", "mine", *TINY, "detector=own", "scoring.precision=32"]


@pytest.fixture(autouse=True)
def _own(tmp_path, runs):
    write_files(
        tmp_path / "mine", {"own_detector.py": OWN, "detector/own.yaml": "_target_: own_detector.Own\nfault: ''"}
    )


def test_a_users_detector_scores_alike_in_an_evaluation_and_a_bundle():
    ensemble = ensemble_for(*TINY)
    member, test = classifiers_of(ensemble)[0], ensemble.dataset.test.images

    def features(images):
        outputs = member.run_trunk(as_input(images))
        for stage in list(member.network)[:-1]:
            outputs = stage(outputs)
        return outputs.mean(dim=(2, 3)).detach()

    expected = (features(test) - features(ensemble.dataset.train.images[ensemble.split[1]]).mean()).sum(dim=1)
    np.testing.assert_allclose(evaluated(*CHOICE)[1]["id"], expected, atol=1e-3)
    succeed("export", *CHOICE, "out=bundle")
    with pytest.raises(oodlo.OodloError, match="not oodlo's: own_detector"):
        oodlo.load("bundle")
    np.testing.assert_allclose(oodlo.load("bundle", allow="own_detector.Own").predict(test).scores, expected, atol=1e-3)


@pytest.mark.slow
def test_a_broken_detector_is_named(tmp_path):
    assert "one score for each image" in refused("evaluate", *CHOICE, "detector.fault=shape")
    assert "after `load_state`" in refused("export", *CHOICE, "detector.fault=state", "out=bundle")
    assert not (tmp_path / "bundle").exists()
    assert "subclass of oodlo.BaseDetector" in refused(
        "run", *TINY, "detector=fdbd", "detector._target_=builtins.object"
    )


@pytest.mark.slow
def test_a_config_from_before_detectors_had_targets_means_the_same(tmp_path):
    old = "epsilon: 0.002\ntemperature: 1000\nobjective: entropy\nscore: softmax_entropy"
    write_files(tmp_path, {"mine/detector/old.yaml": old})
    assert "Evaluating" not in succeed("evaluate", "--config-dir", "mine", *TINY, "detector=old").err
    without_term = ["detector=hybrid", "detector.features=null", "detector.epsilon=0.002"]
    assert "Evaluating" not in succeed("evaluate", *TINY, *without_term).err
