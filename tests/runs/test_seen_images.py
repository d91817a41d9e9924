import pytest
import torch

from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.runs.seen_images import seen_images_notes


def test_only_a_shipped_model_on_its_own_classes_gets_the_note():
    assert "flatter" in seen_images_notes("wrn-10-4-sdf", ["cat", "dog"], None)[0]
    assert "flatter" in seen_images_notes("a/wrn-10-4-sdf.safetensors", ["0", "1"], None)[0]
    assert seen_images_notes("wrn-10-4-sdf", ["rose", "tulip"], None) == []
    assert seen_images_notes("mine.safetensors", ["cat", "dog"], None) == []


def test_fine_tuning_the_shipped_model_says_that_it_has_seen_the_validation_images(
    shared, tmp_path, capsys
):
    flags = [f"--data.root={shared}/data/cifar10", "--data.train_samples=8", "--data.validation=8"]
    flags += ["--data.batch_size=8", "--model.adversarial.epochs=1", "--wandb.mode=disabled"]
    flags += ["--trainer.devices=1", "--trainer.limit_test_batches=0", f"--output={tmp_path}"]
    flags += ["--callbacks.minimum_norm.samples=0", "--callbacks.curvature.samples=0"]
    assert main(["train", "--config", "cifar10-cpu", "--finetune=wrn-10-4-sdf", *flags]) == 0
    assert "wrn-10-4-sdf was trained on" in "".join(capsys.readouterr())


@pytest.mark.parametrize(("validation", "seen"), [(1000, False), (None, True)])
def test_the_newer_model_has_seen_all_but_its_own_validation_images(shared, validation, seen):
    data = ImageData(root=f"{shared}/data/cifar10", validation=validation, workers=0)
    data.setup("fit")
    images = data.val_dataloader().dataset
    notes = seen_images_notes("speednet-sdf", None, lambda n: images.batch(torch.arange(n))[0])
    assert ["the first 49,000" in note for note in notes] == [True] * seen
