"""The script that makes the manual's tasks, on the publishers' layouts."""

import io
from pathlib import Path

from PIL import Image
from support import pixels, write_files

from experiments.task_data.datasets import main


def image(kind):
    Image.fromarray(pixels(4, 4, 3)).save(buffer := io.BytesIO(), kind)
    return buffer.getvalue()


def counts(name, files, *parts):
    write_files(Path("source"), files)
    main(name, Path("source"), Path("task"))
    return [len(list(Path("task", part).rglob("*.*"))) for part in parts]


def test_eurosat():
    files = {f"{name}/{name}_{at}.jpg": b"" for name in ("Forest", "Highway") for at in range(310)}
    assert counts("eurosat", files, "train/Forest", "test", "ood/unseen/Highway") == [200, 100, 100]


def test_signs():
    files = {f"Final_Training/Images/0000{label}/{at}.ppm": image("PPM") for label in (0, 1) for at in range(45)}
    files |= {f"Final_Test/Images/{at}.ppm": image("PPM") for at in range(70)}
    files["GT-final_test.csv"] = "Filename;ClassId\n" + "".join(f"{at}.ppm;{at % 2}\n" for at in range(70))
    assert counts("signs", files, "train", "test/0", "ood/unseen/1") == [40, 15, 30]


def test_tiles():
    files = {f"MT_Free/Imgs/exp1_num_{at}.jpg": b"" for at in range(420)}
    files |= {f"MT_Crack/Imgs/exp1_num_{at}.{ending}": b"" for at in range(10) for ending in ("jpg", "png")}
    assert counts("tiles", files, "train", "test/good", "test/crack", "ground_truth/crack") == [274, 100, 4, 4]
    train, test = (
        {int(path.stem[9:]) // 6 for path in Path("task", part, "good").iterdir()} for part in ("train", "test")
    )
    assert not train & test


def test_grocery_is_the_task_that_was_measured(real_data):
    main("grocery", real_data / "grocery-published", Path("task"))
    ours, measured = (
        {path.relative_to(root) for path in root.rglob("*.jpg")} for root in (Path("task"), real_data / "grocery")
    )
    assert ours == measured
