import pytest
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Subset, TensorDataset

from sdf_at import InputError
from sdf_at.data import DataDescription, ImageData, describe_data
from tests.experiment.own_parts import Noise
from tests.helpers import same_weights, train, weights_of

IMAGES, SORTED_LABELS = torch.zeros(12, 2, 5, 7), torch.arange(12) // 3


class Dictionaries(Noise):
    def train_dataloader(self):
        return self.named(super().train_dataloader())

    def val_dataloader(self):
        return self.named(super().val_dataloader())

    @staticmethod
    def named(loader):
        collate = loader.collate_fn
        loader.collate_fn = lambda items: dict(zip(("image", "label"), collate(items), strict=True))
        return loader


def described(dataset):
    return describe_data(LightningDataModule.from_datasets(dataset, batch_size=2))


def test_a_data_module_is_probed_over_all_its_labels():
    assert described(TensorDataset(IMAGES, SORTED_LABELS)) == DataDescription((2, 5, 7), 4, 12)


def test_class_names_are_found_under_a_subset():
    dataset = TensorDataset(IMAGES, SORTED_LABELS)
    dataset.classes = list("abcde")
    assert described(Subset(dataset, [0, 1])) == DataDescription((2, 5, 7), 5, 2, list("abcde"))


def test_soft_labels_have_a_column_a_class():
    assert described(TensorDataset(IMAGES, torch.full((12, 6), 1 / 6))).classes == 6


def test_batches_that_are_no_pairs_are_refused():
    class Unlabelled(LightningDataModule):
        def train_dataloader(self):
            return DataLoader(IMAGES)

    with pytest.raises(InputError, match="Unlabelled's training loader gives a Tensor"):
        describe_data(Unlabelled())


def test_dictionaries_train_as_pairs_do(tmp_path):
    flags = ["--data.images=40"]
    pairs = train(tmp_path / "pairs", "--data=tests.experiment.own_parts.Noise", *flags)
    named = train(tmp_path / "named", f"--data={__name__}.Dictionaries", *flags)
    assert same_weights(weights_of(pairs), weights_of(named))


def test_our_own_data_describes_itself_and_resizes_as_a_copy():
    digits = ImageData("digits", validation=37)
    assert describe_data(digits.for_model(16, 1.0, "bilinear")).shape == (1, 16, 16)
    names = list("0123456789")
    assert describe_data(digits) == DataDescription((1, 8, 8), 10, 1400, names, "digits", None, 37)
