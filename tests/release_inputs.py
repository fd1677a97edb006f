"""The images and commands from which tests/release/format1 was made. Never change them."""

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
# What preset=recommended stood for, as the changelog gives it.
RECOMMENDED = ["loss=cross_entropy", "detector=hybrid", "trunk.branch_depth=1", "selection.epsilon=0", "epoch_factor=3"]
SHARED = [*COMMON, *RECOMMENDED]
UNFINISHED = [*COMMON, "seed=1", "trainer.callbacks=[{_target_:plugins.Saboteur}]"]


def class_images(count, seed, classes=4):
    """uint8 (classes, count, 10, 8, 3). Class c is bright in two rows of its own."""
    images = np.random.RandomState(seed).randint(0, 85, (classes, count, 10, 8, 3)).astype(np.uint8)
    for number in range(classes):
        images[number, :, 2 * number : 2 * number + 2] += 170
    return images


def write_photos(root):
    """As PPM files, whose bytes depend on no encoder. There are copies in `train`, and a `val` that was not read."""
    train = class_images(24, 0)
    train[:, 20:] = train[:, :4]
    folders = {"ood/odd": class_images(12, 3, 5)[4]}
    for split, images in (("train", train), ("val", class_images(6, 1)), ("test", class_images(6, 2))):
        folders |= {f"{split}/{name}": own for name, own in zip(("ant", "bee", "cat", "dog"), images, strict=True)}
    for name, images in folders.items():
        (root / name).mkdir(parents=True)
        for number, image in enumerate(images):
            (root / name / f"{number:02}.ppm").write_bytes(b"P6 8 10 255\n" + image.tobytes())


# From here on, for tests/release/b2635da.
_BACKBONE = ["data=folder", "data.root=photos", "model=timm", "model.size=32", "trainer.precision=32"]
_BACKBONE += ["data.validation_fraction=0.25", "ood.test=[]", "report.figures=false"]
_HEADS = ["trunk=frozen", "loss=uniform", "detector=sum", "trunk.frozen.hidden=8", "recipe.min_epoch_images=200"]
_CONVOLUTIONAL = [*_BACKBONE, "model.architecture=test_efficientnet", "model.weights=efficientnet.safetensors"]
FROZEN = [*_CONVOLUTIONAL, *_HEADS, "forecast.folds=2"]
FROZEN_UNFINISHED = [*FROZEN, "seed=1", "trainer.check_val_every_n_epoch=1", UNFINISHED[-1]]
FIXED_SIZE = [*_BACKBONE, "model.architecture=test_vit", "model.weights=vit.safetensors", *_HEADS, "detector=msp"]
FIXED_SIZE += ["forecast.enabled=false", "calibration.folds=0"]
SCRATCH = [*COMMON, "preset=scratch", "turns=head"]


def write_scenes(root):
    """Images without copies, so that enough are held out for a threshold."""
    folders = {"ood/odd": class_images(12, 6, 5)[4]}
    for split, images in (("train", class_images(30, 4)), ("test", class_images(6, 5))):
        folders |= {f"{split}/{name}": own for name, own in zip(("ant", "bee", "cat", "dog"), images, strict=True)}
    for name, images in folders.items():
        (root / name).mkdir(parents=True)
        for number, image in enumerate(images):
            (root / name / f"{number:02}.ppm").write_bytes(b"P6 8 10 255\n" + image.tobytes())


def write_backbones(folder):
    """Weights that take two values in each layer, so that the stored files compress well."""
    import safetensors.numpy
    import timm

    for name in ("efficientnet", "vit"):
        random, state = np.random.RandomState(0), {}
        for key, tensor in timm.create_model(f"test_{name}").state_dict().items():
            state[key] = tensor.numpy() * 0 + (key.endswith(("weight", "running_var")))
            if tensor.ndim > 1:
                state[key] = ((2 * random.randint(2, size=tensor.shape) - 1) / tensor[0].numel() ** 0.5).astype("f4")
        safetensors.numpy.save_file(
            {key: np.asarray(each) for key, each in state.items()}, folder / f"{name}.safetensors"
        )


# From here on, for tests/release/0fe0a22.
_AIDS = ["turns=classes", "recipe.logit_norm=0.5", "recipe.feature_norm=0.5", "recipe.average_decay=0.9"]
AIDED = [*COMMON, *_AIDS, "trunk.branch_depth=1"]
BLOCKS = [*_CONVOLUTIONAL, "preset=photos", "trunk.frozen.hidden=4", "recipe.min_epoch_images=200"]
BLOCKS += ["forecast.folds=2", "+detector.parts.blocks.rank=4", "+trunk.frozen.blocks.rank=4"]
DEFECTS = [*_CONVOLUTIONAL, "data.root=parts", "preset=defects", "detector.bank_size=50", "calibration.folds=0"]
PAPER_UNFINISHED = [*COMMON, "seed=2", UNFINISHED[-1]]
AIDED_UNFINISHED = [*AIDED, "seed=2", UNFINISHED[-1]]


def write_parts(root):
    """MVTec's layout. Each spotted part has one bright square, and a mask of it."""
    images = np.random.RandomState(7).randint(0, 85, (116, 32, 32, 3)).astype(np.uint8)
    masks = np.zeros((8, 32, 32, 3), np.uint8)
    for number, mask in enumerate(masks):
        mask[2 * number : 2 * number + 12, 8:20] = 255
    folders = {
        "train/good": images[:100],
        "test/good": images[100:108],
        "test/spot": images[108:] | masks,
        "ground_truth/spot": masks,
    }
    for name, own in folders.items():
        (root / name).mkdir(parents=True)
        for number, image in enumerate(own):
            (root / name / f"{number:02}.ppm").write_bytes(b"P6 32 32 255\n" + image.tobytes())


# From here on, for tests/release/b5a7794.
NAMED = [*COMMON, "name=Ours"]
TURNED = [*COMMON, "turns=head", "detector=turns"]
_DENSE = [each for each in COMMON if each not in ("model.width=2", "split.k=2")]
_DENSE += ["model=densenet_bc", "model.depth=10", "model.growth=2", "split=single", "detector=msp"]
CROPS = [*_DENSE, "data.image_size=32", "ood.test=[tin_crop]"]
DENSE_35 = [*_DENSE, "data.image_size=35"]
NAMED_UNFINISHED = [*NAMED, "seed=3", UNFINISHED[-1]]


def write_crops(root):
    """As ODIN's: 32×32 pixels in a black frame."""
    (root / "Imagenet/test").mkdir(parents=True)
    for number, image in enumerate(np.random.RandomState(8).randint(0, 256, (12, 32, 32, 3)).astype(np.uint8)):
        framed = np.pad(image, [(2, 2), (2, 2), (0, 0)])
        (root / f"Imagenet/test/{number:02}.ppm").write_bytes(b"P6 36 36 255\n" + framed.tobytes())


def live_model():
    """A user's own network, whose weights depend on no generator of torch's."""
    import torch
    from torch import nn

    model = nn.Sequential(nn.Conv2d(3, 6, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(24, 4))
    random = np.random.RandomState(0)
    model.load_state_dict(
        {key: torch.tensor(random.randn(*each.shape) / 3) for key, each in model.state_dict().items()}
    )
    return model


def live_data(count, seed):
    import torch

    images = torch.from_numpy(class_images(count, seed)).flatten(0, 1).permute(0, 3, 1, 2) / 255
    return torch.utils.data.TensorDataset(images, torch.arange(4).repeat_interleave(count))
