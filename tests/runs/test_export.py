"""A colleague opens an export with ONNX Runtime or timm, in a process that lacks sdf_at."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch

from sdf_at._core.bundled import SHIPPED_MODELS
from sdf_at.cli import main
from sdf_at.models import Card, Classifier, Timm, WideResNet, load_model, write_safetensors

COLLEAGUE = """
import json, sys
sys.modules["sdf_at"] = None
import numpy as np

def onnx(path, images):
    import onnxruntime
    session = onnxruntime.InferenceSession(path)
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    return session.run(["logits"], {"images": images})[0], facts

def timm(path, images):
    import timm, torch
    name, hub = f"local-dir:{path}", timm.models._hub
    if not hasattr(hub, "load_model_config_from_path"):  # An old timm reads only the Hub's folders.
        name, hub._has_hf_hub = "hf-hub:our/model", True
        hub.hf_hub_download = lambda repo_id, filename, **_: f"{path}/{filename}"
    network = timm.create_model(name, pretrained=True).eval()
    facts = timm.data.resolve_model_data_config(network)
    mean, std = (torch.tensor(facts[key]).view(-1, 1, 1) for key in ("mean", "std"))
    logits = network((torch.from_numpy(images) - mean) / std).detach().numpy()
    return logits, facts | {"class_names": network.pretrained_cfg["label_names"]}

kind, *paths = sys.argv[1:]
found = [globals()[kind](path, np.load(f"{path}.npy")) for path in paths]
print(json.dumps([(logits.tolist(), facts) for logits, facts in found]))
"""


def facts_after_checking(kind, exports):
    """`exports` maps each path to its model and the shape of its images."""
    expected = []
    for path, (model, shape) in exports.items():
        images = torch.rand(7, *shape)
        np.save(f"{path}.npy", images.numpy())
        expected.append(model(images).detach())
    command = [sys.executable, "-c", COLLEAGUE, kind, *exports]
    found = json.loads(subprocess.check_output(command))
    for (logits, _), ours in zip(found, expected, strict=True):
        torch.testing.assert_close(torch.tensor(logits), ours, atol=1e-3, rtol=0)
    return [facts for _, facts in found]


def test_every_shipped_model_and_a_run_export_to_onnx(tiny_run, tmp_path):
    shapes = {name: (1, 28, 28) if "mnist" in name else (3, 32, 32) for name in SHIPPED_MODELS}
    exports = {}
    for number, (name, shape) in enumerate((shapes | {str(tiny_run): (1, 8, 8)}).items()):
        path = tmp_path / f"{number}.onnx"
        assert main(["export", name, str(path)]) == 0
        exports[path] = load_model(name), shape
    for facts, (model, shape) in zip(
        facts_after_checking("onnx", exports), exports.values(), strict=True
    ):
        assert facts["class_names"] == model.card.class_names and facts["image_size"] == shape[1]


def test_a_timm_model_goes_back_to_timm(tmp_path):
    vit = Timm("vit_tiny_patch16_224", 3, 1, {"img_size": 32, "depth": 2})
    exports = {}
    for name, network, channels in (("resnet", Timm("resnet10t", 3), 3), ("vit", vit, 1)):
        card = Card(
            mean=[0.4], std=[0.2], image_size=32, crop_share=0.9, class_names=["é", "=1", "c"]
        )
        write_safetensors(
            model := Classifier(network, card).eval(), file := tmp_path / f"{name}.pt"
        )
        assert main(["export", str(file), str(tmp_path / name), "--format", "timm"]) == 0
        exports[tmp_path / name] = model, (channels, 32, 32)
    for facts in facts_after_checking("timm", exports):
        assert facts["class_names"] == ["é", "=1", "c"] and facts["crop_pct"] == 0.9
        assert facts["input_size"][1:] == [32, 32]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["folder", "--format", "timm"], "SpeedNet"),
        (["m.onnx", "--format", "timm"], "format"),
        (["m.safetensors", "--image_size", "8"], "--image_size"),
        (["m.onnx", "--image_size", "1"], "no ONNX form"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(arguments, cause, fails, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in fails("export", "mnist-l2", *arguments) and not any(tmp_path.iterdir())


def test_an_unknown_size_is_asked_for(fails, tmp_path):
    write_safetensors(Classifier(WideResNet(10, 1), Card()), tmp_path / "m")
    assert "--image_size 32" in fails("export", tmp_path / "m", tmp_path / "m.onnx")


def test_an_export_that_computes_otherwise_is_not_written(fails, tmp_path, monkeypatch):
    import onnxruntime

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *_: [np.zeros((1, 10), "f")])
    assert "differ" in fails("export", "mnist-l2", tmp_path / "m.onnx")
    assert not any(tmp_path.iterdir())
