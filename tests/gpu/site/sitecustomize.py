"""With this folder on PYTHONPATH, every process of a command gets the device that $SIMULATED_CUDA describes."""

import json
import os
import sys

if "SIMULATED_CUDA" in os.environ and not any("resource_tracker" in each for each in sys.orig_argv):
    import simulated_cuda

    simulated_cuda.plug_in(simulated_cuda.Card(**json.loads(os.environ["SIMULATED_CUDA"])))
