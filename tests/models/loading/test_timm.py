"""A timm model from the Hub is what its config says, or is refused."""

import json

import pytest
import torch
from safetensors.torch import save_file

from sdf_at import InputError
from sdf_at.models import Timm, load_model, write_safetensors
from tests.helpers import train
from tests.models.files import assert_same_logits, used

NAME, NETWORK = "timm:hf-hub:lab/net", "test_vit"
USUAL = {"input_size": [3, 32, 32], "fixed_input_size": True, "crop_pct": 0.9}
USUAL |= {"mean": [0.5] * 3, "std": [0.25] * 3}


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Put a model where timm's downloads come from. Gives its network."""

    def published(classes=3, labels=None, **pretrained):
        shape = (USUAL | pretrained)["input_size"][1:]
        network = Timm(NETWORK, classes, options={"img_size": shape, "depth": 1}).network
        config = {"architecture": NETWORK, "num_classes": classes, "model_args": {"depth": 1}}
        config |= {"pretrained_cfg": USUAL | pretrained, "label_names": labels}
        (tmp_path / "config.json").write_text(json.dumps(config))
        save_file(network.state_dict(), tmp_path / "model.safetensors")
        monkeypatch.setattr(
            "timm.models._hub.hf_hub_download",
            lambda repo_id, filename, **_: str(tmp_path / filename),
        )
        return network

    return published


@pytest.mark.parametrize("labels", [["dog", "cat", "ant"], {"2": "ant", "0": "dog", "1": "cat"}])
def test_its_labels_and_preprocessing_are_kept_in_a_file_that_needs_no_hub(
    publish, tmp_path, labels
):
    origin = used(publish(labels=labels))
    write_safetensors(load_model(NAME), tmp_path / "export")
    (tmp_path / "config.json").unlink()
    model = load_model(tmp_path / "export")
    assert model.card.class_names == ["dog", "cat", "ant"]
    assert (model.card.image_size, model.card.crop_share) == (32, 0.9)
    assert_same_logits(model, lambda images: origin((images - 0.5) / 0.25))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"input_size": [3, 32, 48]}, "32 x 48"),
        ({"crop_mode": "border"}, "border"),
        ({"classes": 0}, "--finetune"),
    ],
)
def test_what_we_would_change_is_refused(publish, config, cause):
    publish(**config)
    with pytest.raises(InputError, match=cause):
        load_model(NAME)


def test_a_backbone_gets_a_head_and_keeps_all_its_layers(publish, tmp_path):
    origin = publish(classes=0)
    flags = ["--model.adversarial.epochs=1", "--model.adversarial.learning_rate=1e-9"]
    flags += ["--data.train_samples=32", "--callbacks.minimum_norm.samples=0"]
    model = load_model(train(tmp_path / "run", "--finetune", NAME, *flags))
    assert model(torch.rand(2, 3, 32, 32)).shape == (2, 10)
    for key, value in origin.state_dict().items():
        torch.testing.assert_close(model.network.network.state_dict()[key], value)
