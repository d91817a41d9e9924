import pytest

from sdf_at.cli import main
from sdf_at.data import ImageData
from sdf_at.models import Card, load_model
from sdf_at.runs.seen_images import seen_images_notes
from tests.data.test_stable_splits import add, card_of, opened


def test_a_card_in_words_counts_for_any_data_of_its_classes(tmp_path):
    card, sets = load_model("wrn-10-4-sdf").card, opened(add(tmp_path, range(30))).held_out_sets()
    assert "flatter" in seen_images_notes("renamed.safetensors", card, ["cat", "dog"], sets)[0]
    assert "flatter" in seen_images_notes("wrn-10-4-sdf", card, ["0", "1"], sets)[0]
    assert seen_images_notes("wrn-10-4-sdf", card, ["rose", "tulip"], sets) == []
    assert seen_images_notes("wrn-10-4-sdf", Card(), ["cat", "dog"], sets) == []


def test_any_run_s_card_tells_what_it_has_seen(tmp_path):
    card = card_of(opened(add(tmp_path / "own", range(60)), validation=6))
    add(tmp_path / "other", range(60, 120))
    for root, validation, seen in (("own", 6, 0), ("own", 12, 1), ("other", 12, 0)):
        sets = opened(tmp_path / root, validation=validation).held_out_sets()
        assert len(seen_images_notes("run", card, list("abc"), sets)) == seen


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
    card = load_model("speednet-sdf").card
    notes = seen_images_notes("speednet-sdf", card, None, data.held_out_sets())
    assert ["the first 49,000" in note for note in notes] == [True] * seen
