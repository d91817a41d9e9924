"""Stands for a class in a user's own code. Pinned runs name it, so it keeps its path."""

from torch import nn


class OwnNetwork(nn.Sequential):
    def __init__(self, width: int = 4, classes: int = 10, channels: int = 3):
        super().__init__(
            nn.Conv2d(channels, width, 3, 2, padding=1),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * width, classes),
        )
