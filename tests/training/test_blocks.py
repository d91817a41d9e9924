"""Layer-wise decay, frozen parts and gradient checkpointing, on networks from several zoos."""

import pytest
import timm
import torch
import torchvision
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sdf_at import InputError
from sdf_at.models import SpeedNet, WideResNet
from sdf_at.training import AdversarialTraining, Phase, SuperDeepFool, Trades
from tests.helpers import checkpoint, linear, resume, same_weights, train, weights_of


def vit():
    sizes = {"img_size": 8, "patch_size": 4, "embed_dim": 8, "depth": 3, "num_heads": 2}
    return timm.models.VisionTransformer(num_classes=4, drop_path_rate=0.2, **sizes)


def hugging_face_vit():
    import transformers

    sizes = {"hidden_size": 8, "num_hidden_layers": 3, "num_attention_heads": 2}
    config = transformers.ViTConfig(
        image_size=8, patch_size=4, intermediate_size=8, num_labels=4, **sizes
    )
    return transformers.ViTForImageClassification(config)


def wide_resnet():
    return WideResNet(10, 1, dropout=0.2, classes=4)


def fitted(network, callbacks=(), **options):
    torch.manual_seed(1)
    loader = DataLoader(TensorDataset(torch.rand(16, 3, 8, 8), torch.arange(16) % 4), 8)
    phases = {"clean": Phase(1, 0.01), "adversarial": Phase(1, 0.02)}
    module = AdversarialTraining(network, **phases, **options)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", callbacks=list(callbacks), **quiet).fit(module, loader)
    return module


@pytest.mark.parametrize(
    ("build", "layers"),
    [(vit, 5), (hugging_face_vit, 5), (torchvision.models.resnet18, 10), (SpeedNet, 7)],
)
def test_each_block_has_a_fraction_of_the_next_one_s_rate(build, layers):
    network = build()
    module = AdversarialTraining(network, layer_decay=0.5, decay_norm_layers=False)
    groups = module.configure_optimizers().param_groups
    rate_of = {weight: group["lr"] for group in groups for weight in group["params"]}
    rates = [rate_of[weight] for weight in network.parameters()]
    assert rates == sorted(rates)
    assert sorted(set(rates)) == pytest.approx([0.1 * 0.5**n for n in reversed(range(layers))])


def test_the_schedule_keeps_the_layers_ratios():
    groups = fitted(vit(), layer_decay=0.5).trainer.optimizers[0].param_groups
    assert [group["lr"] for group in groups] == pytest.approx([0.02 * 0.5**n for n in range(5)])


@pytest.mark.parametrize(
    ("names", "starts"),
    [
        (["stem"], ("conv1.", "bn1.")),
        (["conv1", "layer[12]"], ("conv1.", "layer1.", "layer2.")),
        (["layer4.1"], ("layer4.1.",)),
    ],
)
def test_a_frozen_part_keeps_its_weights_and_statistics(names, starts):
    network = torchvision.models.resnet18(num_classes=4)
    before = {key: value.clone() for key, value in network.state_dict().items()}
    fitted(nn.Sequential(network), freeze=names, adversary=SuperDeepFool(1))
    kept = {key for key, value in network.state_dict().items() if torch.equal(value, before[key])}
    assert kept == {key for key in before if key.startswith(starts)}


@pytest.mark.parametrize("build", [vit, hugging_face_vit, wide_resnet])
def test_checkpointing_trains_the_same_weights_and_saves_less(build):
    def run(**options):
        torch.manual_seed(0)
        network, saved = build(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: saved.append(x.numel()) or x, lambda x: x
        ):
            module = fitted(network, objective=Trades(), awp=0.01, **options)
        return module.model.state_dict(), sum(saved)

    (plain, much), (checkpointed, little) = run(), run(gradient_checkpointing=True)
    torch.testing.assert_close(checkpointed, plain)
    assert little < 0.6 * much


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"freeze": ["encoder"]}, "encoder"),
        ({"freeze": ["1"]}, "no weight is left"),
        ({"layer_decay": 0.5}, "layer_decay"),
        ({"layer_decay": 1.5}, "layer_decay"),
        ({"gradient_checkpointing": True}, "gradient_checkpointing"),
    ],
)
def test_what_cannot_apply_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        AdversarialTraining(linear(4, 2), **options).configure_optimizers()


def test_a_run_with_all_three_resumes_exactly(tmp_path):
    flags = [
        "--model.freeze=[stem]",
        "--model.layer_decay=0.8",
        "--model.gradient_checkpointing=true",
    ]
    whole = train(tmp_path / "whole", *flags)
    resume(train(tmp_path / "cut", *flags, "--trainer.max_epochs=3"), "--trainer.max_epochs=4")
    assert same_weights(weights_of(whole), weights_of(tmp_path / "cut"))
    first, *_, last = AdversarialTraining.load_from_checkpoint(whole / "last.ckpt").parameters()
    assert not first.requires_grad and last.requires_grad
    assert len(checkpoint(whole)["optimizer_states"][0]["param_groups"]) == 5
