"""The built-in detectors, one in each file. Configs and bundles name them by these paths, so the paths are fixed."""

from oodlo.detectors.hybrid import Hybrid
from oodlo.detectors.msp import MSP
from oodlo.detectors.odin import ODIN
from oodlo.detectors.paper import Paper

__all__ = ["MSP", "ODIN", "Hybrid", "Paper"]
