import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import only, results_in, succeed

CHECKOUT = Path(__file__).parents[3]


@pytest.mark.slow
def test_the_demo_meets_its_targets(tmp_path):
    out = succeed("run").out
    results = results_in(tmp_path)
    assert results["accuracy"] >= 95
    assert results["ood"]["unseen_digits"]["auroc"] >= 90
    assert f"{results['ood']['unseen_digits']['auroc']:.2f}" in out


@pytest.mark.slow
def test_the_wheel_carries_every_module_config_and_template(tmp_path):
    for name in ("oodlo", "conf"):
        shutil.copytree(CHECKOUT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, tmp_path)
    expected = {str(path) for name in ("oodlo", "conf") for path in Path(name).rglob("*") if path.is_file()}
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], check=True, capture_output=True)
    with zipfile.ZipFile(only(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {
            name.replace("oodlo/conf/", "conf/") for name in wheel.namelist() if ".dist-info" not in name
        } == expected


@pytest.mark.slow
@pytest.mark.parametrize("model", ["densenet_bc", "wrn_28_10"])
@pytest.mark.exhaustive
def test_the_papers_networks_train_on_real_cifar(tmp_path, real_data, model):
    few = [
        "trainer.max_steps=2",
        "trainer.limit_val_batches=0",
        "recipe.batch_size=16",
        "ood.validation=null",
    ]
    succeed("train", "data=cifar10", f"model={model}", f"paths.data={real_data}", "member=0", *few)
    record = json.loads(only(tmp_path.rglob("member.json")).read_text())
    assert (record["steps"], len(record["kept"]), record["ood_batch_size"]) == (2, 8, 4)
