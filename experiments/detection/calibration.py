"""How much of CIFAR-10 a bundle accepts: `python -m experiments.detection.calibration BUNDLE DATA_ROOT`."""

import sys
from pathlib import Path

import oodlo
from experiments.commands import heading, row
from oodlo.data.datasets.cifar import cifar10_test
from oodlo.data.root import DataRoot
from oodlo.metrics.conformal import is_ood


def main(bundle: Path, data: Path) -> None:
    result = oodlo.load(bundle).predict(cifar10_test(DataRoot(data, data, download=False)).images)
    heading("`tpr`", "Accepted, %")
    for tpr in (0.9, 0.95, 0.99):
        row(tpr, f"{100 * (1 - is_ood(result.p_values, tpr).mean()):.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
