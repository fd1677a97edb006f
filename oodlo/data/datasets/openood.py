"""OpenOOD v1.5's benchmarks, from its image lists. conf/ood/ names the lists of the OOD sets."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from oodlo.data.datasets.download import MissingDataError, Published, fetch
from oodlo.data.files.lists import list_entries
from oodlo.data.files.on_demand import unopened_files
from oodlo.data.files.sources import Source, check_faults, in_order, open_source
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape
from oodlo.data.mapped import concatenated
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

_CIFAR_SHAPE = Shape(32, 32, 3)
LISTS = "benchmark_imglist"
# Each archive's folder under the data root, and its id on Google Drive.
_DRIVE_IDS = {
    LISTS: "1lI1j0_fDDvjIt9JlWAw09X8ks-yrR_H1",
    "images_classic/cifar10": "1Co32RiiWe16lTaiOU6JMMnyUYS41IlO1",
    "images_classic/cifar100": "1PGKheHUsf29leJPPGuXqzLBMwl8qMF8_",
    "images_classic/tin": "1PZ-ixyx52U989IKsMA2OT-24fToTrelC",
    "images_classic/mnist": "1CCHAGWqA1KJTFFswuF9cbhmB-j98Y1Sb",
    "images_classic/svhn": "1DQfc11HOtB1nEwqS4pWUFp8vtQ3DczvI",
    "images_classic/texture": "1OSz1m3hHfVWbRdmMwKbUzoU8Hg9UKcam",
    "images_classic/places365": "1Ec-LRSTf6u5vEctKX9vRp9OA6tqnJ0Ay",
    "images_classic/tin597": "1R0d8zBcUxWNXz6CPXanobniiIfQbpKzn",
    "images_classic/fractals_and_fvis": "1EZP8RGOP-XbMsKex3r-BGI5F1WAP_PJ3",
    "images_classic/cifar10c": "170DU_ficWWmbh6O2wqELxK9jxRiGhlJH",
    "images_largescale/imagenet_1k": "1i1ipLDFARR-JZ9argXd2-0a6DXwVhXEj",
    "images_largescale/ssb_hard": "1PzkA-WGG8Z18h0ooL_pDdz9cO-DCIouE",
    "images_largescale/ninco": "1Z82cmvIB0eghTehxOGP5VTdLt7OD3nk6",
    "images_largescale/inaturalist": "1zfLfMvoUD0CUlKNnkk7LgxZZBnTBipdj",
    "images_largescale/openimage_o": "1VUFXnB_z70uHfdgJG2E_pjYOcEgqM7tE",
    "images_largescale/imagenet_v2": "1akg2IiE22HcbvTBpwXQoD7tgfPCdkoho",
    "images_largescale/imagenet_c": "1JeXL9YH4BO8gCJ631c5BHbaSsl-lekHt",
    "images_largescale/imagenet_r": "1EzjMN2gq-bVV7lg-MEAdeuBuz-7jbGYU",
    "images_largescale/imagenet_es": "1ATz11vKmPqyzfEaEDRaPTF9TXiC244sw",
}


def openood(root: DataRoot, benchmark: str) -> Dataset:
    """The ID images of one of OpenOOD's benchmarks.

    Args:
        root: the config's `paths`, `download` and `files`.
        benchmark: `cifar10`, `cifar100`, `imagenet` or `imagenet200`.
    """
    if benchmark.startswith("imagenet"):
        return _imagenet(root, benchmark)
    return _cifar(root, benchmark)


def openood_list(root: DataRoot, file: str, images: str = "images_largescale", crop: bool = True) -> ImageSet:
    """One list of the ImageNet benchmarks, read on demand. Training images may be absent until one is needed.

    Args:
        root: the config's `paths`, `download` and `files`.
        file: the list, under benchmark_imglist/.
        images: the folder under `paths.data` that its paths start from.
        crop: with false, the images are not scaled and cut as the training images are.
    """
    path, own = ready_list(root, file)
    base = own.list_root or root.path / images
    names, labels = list_entries(path, root.encoding)
    try:
        numbers = np.array([int(label or "") for label in labels])
    except ValueError as error:
        raise OodloError(f"{path} has a line that is not 'relative/path number'. Download it again.") from error
    preparation = _preparation(root) if crop else replace(_preparation(root), crop_fraction=1.0)
    listed, missing = unopened_files(base, names, preparation)
    if missing and not (path.name.startswith("train_") and len(missing) == len(listed)):
        raise MissingDataError(
            f"{len(missing)} of the {len(listed)} files in {path} are missing, such as {missing[0]}. "
            "Download that set of OpenOOD's again."
        )
    return listed.labelled(numbers)


def _cifar(root: DataRoot, benchmark: str) -> Dataset:
    """The test set keeps its copies of training images, or it would not be OpenOOD's."""
    train = open_source(*ready_list(root, f"{benchmark}/train_{benchmark}.txt"), labelled=True)
    test = open_source(*ready_list(root, f"{benchmark}/test_{benchmark}.txt"), labelled=True)
    classes = in_order(train.labels or ())
    unknown = sorted(set(test.labels or ()) - set(classes))
    if unknown:
        raise OodloError(f"{test.title} has classes that {train.title} lacks: {', '.join(unknown)}.")
    preparation = Preparation(_CIFAR_SHAPE, as_openood=True)
    return Dataset(_decoded(train, classes, root), _decoded(test, classes, root), classes, preparation=preparation)


def _decoded(source: Source, classes: list[str], root: DataRoot) -> ImageSet:
    images, faults = source.load(Preparation(_CIFAR_SHAPE), root.cache)
    check_faults(faults, root.skip_unreadable and images is not None)
    assert images is not None
    numbers = {name: number for number, name in enumerate(classes)}
    labels = [numbers[name] for name in source.without(faults).labels or ()]
    return images.labelled(np.array(labels))


def _imagenet(root: DataRoot, benchmark: str) -> Dataset:
    """OpenOOD's validation images are the held-out ones. A class's name is its number, as in published classifiers."""
    train = openood_list(root, f"{benchmark}/train_{benchmark}.txt")
    held_out = openood_list(root, f"{benchmark}/val_{benchmark}.txt")
    test = openood_list(root, f"{benchmark}/test_{benchmark}.txt")
    return Dataset(
        concatenated([train, held_out], root.cache),
        test,
        classes=[str(label) for label in range(train.targets.max() + 1)],
        preparation=_preparation(root),
        validation_rows=len(train) + np.arange(len(held_out)),
    )


def _preparation(root: DataRoot) -> Preparation:
    """What a backbone's weights expect, or else OpenOOD's own: scaled to 256 pixels, and cut to 224."""
    inputs = root.inputs
    if not inputs:
        return Preparation(Shape(224, 224, 3), crop_fraction=224 / 256, as_openood=True)
    shape = Shape(*inputs.size, 3)
    return Preparation(shape, inputs.interpolation, inputs.crop_fraction, as_openood=True, squash=inputs.squash)


def ready_list(root: DataRoot, name: str) -> tuple[Path, DataRoot]:
    """A list under benchmark_imglist/, and the root to read it with. What it lacks is fetched."""
    path = fetch(_archive(LISTS), root) / LISTS / name
    if not path.is_file():
        raise MissingDataError(
            f"OpenOOD's lists lack {path}. Correct the name, or move {LISTS}/ away to have it fetched."
        )
    first = list_entries(path, root.encoding)[0][0]
    folder = next((each for each in _DRIVE_IDS if each.endswith(f"/{first.partition('/')[0]}")), None)
    if root.list_root or not folder:
        return path, root
    return path, replace(root, list_root=fetch(_archive(folder), root) / Path(folder).parent)


def _archive(folder: str) -> Published:
    url = f"https://drive.google.com/uc?id={_DRIVE_IDS[folder]}"
    needed = f"{folder}/val" if folder.endswith("imagenet_1k") else folder  # The user puts train/ there.
    return Published(url, None, f"{folder}.zip", (needed,), has_top_folder=folder == LISTS)
