"""A lab's own Lightning parts. They import nothing of sdf_at."""

import io
import random
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import torch
from lightning import LightningDataModule
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, random_split


class Net(nn.Module):
    def __init__(self, classes: int = 2, channels: int = 1):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(channels, 8, 4, 4), nn.BatchNorm2d(8), nn.GELU())
        self.pool = nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Dropout(0.1))
        self.head = nn.Linear(32, classes)

    def forward(self, images):
        return self.head(self.pool(self.features(images)))


class Jittered(Dataset):
    """Draws from all three global generators."""

    def __init__(self, pairs):
        self.pairs = pairs

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, index):
        image, label = self.pairs[index]
        return image * (1 - (random.random() + np.random.rand() + torch.rand(())) / 30), label


class Noise(LightningDataModule):
    """Splits at random in every `setup`, and has no test loader."""

    def __init__(self, images: int, batch_size=8, folder: Path = Path("unused")):
        super().__init__()
        self.save_hyperparameters()
        self.pairs = TensorDataset(torch.rand(images, 1, 8, 8), torch.arange(images) % 3)
        self.batch_size, self.splits = batch_size, []

    def setup(self, stage):
        self.train, self.validation = random_split(self.pairs, [0.8, 0.2])
        self.splits.append(self.validation.indices)
        assert self.splits[0] == self.splits[-1] and self.trainer.world_size == 1

    def state_dict(self):
        return {"split": np.array(self.splits[0])}

    def load_state_dict(self, state_dict):
        assert (state_dict["split"] == self.splits[0]).all()

    def train_dataloader(self):
        return DataLoader(Jittered(self.train), self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.validation, self.batch_size)


class Cifar(LightningDataModule):
    def __init__(self, folder: str):
        super().__init__()
        self.folder = Path(folder)

    def setup(self, stage):
        self.train, self.test = self._read("train", 97), self._read("test", 21)

    def _read(self, split, count):
        file = pq.ParquetFile(min(self.folder.rglob(f"{split}*.parquet")))
        rows = next(file.iter_batches(count)).to_pylist()
        pixels = np.stack([Image.open(io.BytesIO(row["img"]["bytes"])) for row in rows])
        images = torch.tensor(pixels).permute(0, 3, 1, 2) / 255
        return TensorDataset(images, torch.tensor([row["label"] for row in rows]))

    def train_dataloader(self):
        return DataLoader(Jittered(Subset(self.train, range(64))), 8, shuffle=True, num_workers=1)

    def val_dataloader(self):
        return DataLoader(Subset(self.train, range(64, 97)), 8)

    def test_dataloader(self):
        return DataLoader(self.test, 8)
