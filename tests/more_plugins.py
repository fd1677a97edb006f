"""Further code of a user's. The stored releases hold digests of plugins.py, which must therefore stay as it is."""

import atexit
import os
import time
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Callback

import oodlo


class Figures(Callback):
    def on_validation_epoch_end(self, trainer, module):
        module.log("val/own", 1.0)

    def on_test_epoch_end(self, trainer, module):
        module.log("test/own", 3.0)


def wave(optimizer, total_steps):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + np.cos(np.pi * step / total_steps)) / 2)


class CrashOnce(Callback):
    def __init__(self, epoch):
        self.epoch = epoch

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch and not Path("crashed").exists():
            Path("crashed").touch()
            raise RuntimeError("a crash")


class FailingRank(Callback):
    """Its exit handler stands for NCCL's, which waits for the other ranks."""

    def on_train_epoch_start(self, trainer, module):
        Path(f"pid-{trainer.global_rank}").write_text(str(os.getpid()))
        if trainer.global_rank == 1:
            atexit.register(Path("exit handler").touch)
            raise RuntimeError("rank 1 fails")
        time.sleep(3600)


class Parents(Callback):
    def on_train_start(self, trainer, module):
        Path(f"process-{os.getppid()}-{os.getpid()}").touch()


class Vandal(oodlo.BaseDetector):
    """The largest logit, from networks that it then ruins."""

    def score(self, outputs):
        networks = outputs.networks()
        scores = sum(network(outputs.images()).amax(dim=1) for network in networks)
        for network in networks:
            network.train()
            for weights in network.parameters():
                weights.zero_()
        return scores
