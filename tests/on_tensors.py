"""A task, a network and a Trainer for testing the library without the runner."""

import random

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.utils.data import Dataset

import oodlo

CLASSES = 6


class Stripes(Dataset):
    """Class c is bright in row c. The first pixel of the last row tells the item's number."""

    def __init__(self, count=240, noisy=False):
        generator = torch.Generator().manual_seed(count)
        self.targets = [row % CLASSES for row in range(count)]
        self.images = torch.rand(count, 1, 8, 8, generator=generator) / 4
        self.images[range(count), 0, self.targets] += 0.75
        self.images[:, 0, 7, 0] = torch.arange(count) / 1000
        self.noisy = noisy

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        image = self.images[row].clone()
        if self.noisy:  # From each of the generators that transforms use.
            image[0, 6, :3] += torch.tensor([torch.rand(()), random.random(), np.random.rand()]) / 4  # noqa: NPY002
        return image, row % CLASSES


def rows_of(images):
    return (1000 * images[:, 0, 7, 0]).round().int().tolist()


class Net(nn.Module):
    """As researchers write them: with `view`, and with its features kept on itself."""

    def __init__(self, outputs, dropout=0.0):
        super().__init__()
        self.conv, self.dropout = nn.Conv2d(1, 4, 3), nn.Dropout(dropout)
        self.hidden, self.last = nn.Linear(4 * 36, 12), nn.Linear(12, outputs)

    def forward(self, images):
        maps = self.conv(images).relu()
        self.features = self.hidden(maps.view(len(maps), -1)).tanh()
        return self.last(self.dropout(self.features))


def trainer(**options):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(**{"max_epochs": 2, "accelerator": "cpu", **quiet, **options})


def member_and_data(left_out=(1, 4), dropout=0.0, data_options=None, **options):
    torch.manual_seed(0)
    data = oodlo.LeaveOutDataModule(Stripes(noisy=True), left_out, **{"batch_size": 20, **(data_options or {})})
    return oodlo.LeaveOutModule(Net(len(data.kept), dropout), data.kept, **options), data


def fitted(trainer_options=None, **options):
    member, data = member_and_data(**options)
    trainer(**(trainer_options or {})).fit(member, data)
    return member
