"""The pictures and commands from which tests/release/format1 was made. Never change them."""

import numpy as np

COMMON = [
    "data=folder",
    "data.root=photos",
    "data.validation_fraction=0.25",
    "model.width=2",
    "split.k=2",
    "trainer.max_epochs=4",
    "trainer.precision=32",
    "recipe.batch_size=20",
    "ood.test=[]",
    "report.figures=false",
]
PAPER = COMMON
SHARED = [*COMMON, "preset=recommended"]
UNFINISHED = [*COMMON, "seed=1", "trainer.callbacks=[{_target_:plugins.Saboteur}]"]


def pictures(count, seed, classes=4):
    """uint8 (classes, count, 10, 8, 3). Class c is bright in two rows of its own."""
    images = np.random.RandomState(seed).randint(0, 85, (classes, count, 10, 8, 3)).astype(np.uint8)
    for number in range(classes):
        images[number, :, 2 * number : 2 * number + 2] += 170
    return images


def write_photos(root):
    """As PPM files, whose bytes depend on no encoder. There are copies in `train`, and a `val` that was not read."""
    train = pictures(24, 0)
    train[:, 20:] = train[:, :4]
    folders = {"ood/odd": pictures(12, 3, 5)[4]}
    for split, images in (("train", train), ("val", pictures(6, 1)), ("test", pictures(6, 2))):
        folders |= {f"{split}/{name}": own for name, own in zip(("ant", "bee", "cat", "dog"), images, strict=True)}
    for name, images in folders.items():
        (root / name).mkdir(parents=True)
        for number, image in enumerate(images):
            (root / name / f"{number:02}.ppm").write_bytes(b"P6 8 10 255\n" + image.tobytes())
