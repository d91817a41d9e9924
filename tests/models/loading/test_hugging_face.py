"""Tiny models that transformers itself saves, against its own pipeline and processors."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.data import load_image
from sdf_at.models import load_model, write_safetensors
from sdf_at.runs.evaluate import layout_for
from tests.helpers import same_weights, train, weights_of

transformers = pytest.importorskip("transformers")

LABELS = ["tench, Tinca tinca", "goldfish, Carassius auratus", "hen"]
SIZES = dict(hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8)
SIZES |= dict(image_size=16, patch_size=8, initializer_range=0.5, id2label=dict(enumerate(LABELS)))
STATISTICS = dict(image_mean=[0.4, 0.5, 0.6], image_std=[0.2, 0.3, 0.4])
SQUARE = dict(height=16, width=16)
SHORT = ["--model.adversarial.epochs=1", "--data.train_samples=32", "--data.validation=4"]
SHORT += ["--callbacks.minimum_norm.samples=0"]


def saved(folder, kind="ViTForImageClassification", processor="ViT", **options):
    torch.manual_seed(0)
    network = getattr(transformers, kind)
    network(network.config_class(**SIZES)).save_pretrained(folder)
    if processor:
        options = options or dict(size=SQUARE, **STATISTICS)
        getattr(transformers, f"{processor}ImageProcessor")(**options).save_pretrained(folder)
    return folder


def photo(seed=0):
    colours = np.random.default_rng(seed).integers(0, 256, (4, 6, 3), np.uint8)
    return Image.fromarray(colours).resize((60, 40), Image.Resampling.BILINEAR)


@pytest.fixture(scope="module")
def vit(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("vit"))


@pytest.mark.parametrize(
    ("processor", "options"),
    [
        ("ViT", dict(size=SQUARE, **STATISTICS)),
        ("ViT", dict(size=SQUARE, do_rescale=False, image_mean=100.0, image_std=50.0)),
        ("ConvNext", dict(size=dict(shortest_edge=16), crop_pct=0.8, **STATISTICS)),
        ("DeiT", dict(size=dict(height=20, width=20), crop_size=SQUARE)),
        ("MobileViT", dict(size=dict(shortest_edge=20), crop_size=SQUARE)),  # It gives BGR.
        ("EfficientNet", dict(size=SQUARE, **STATISTICS)),  # It divides by the std twice.
    ],
)
def test_the_network_gets_what_its_processor_would_give_it(tmp_path, processor, options):
    folder = saved(tmp_path, processor=processor, **options)
    expected = transformers.AutoImageProcessor.from_pretrained(folder)(photo(), return_tensors="pt")
    model, given = load_model(f"hf:{folder}"), []
    model.network.network.register_forward_pre_hook(
        lambda _, __, named: given.append(named["pixel_values"]), with_kwargs=True
    )
    whole = torch.from_numpy(np.array(photo())).permute(2, 0, 1) / 255
    for image in (load_image(photo(), layout_for(model)), whole):
        model(image[None])
        levels = (given.pop() - expected["pixel_values"]) * model.std.view(-1, 1, 1) * 255
        assert levels.abs().max() < 1.6


def test_its_answers_are_the_pipeline_s(vit):
    pipeline = transformers.pipeline("image-classification", str(vit), device="cpu")
    for source in (vit, vit / "model.safetensors"):
        model = load_model(source)
        scores = model(load_image(photo(), layout_for(model))[None]).softmax(1)[0].tolist()
        expected = {one["label"]: one["score"] for one in pipeline(photo())}
        found = dict(zip(model.card.class_names, scores, strict=True))
        assert found == pytest.approx(expected, abs=0.01)


def test_it_is_attacked_with_its_labels_matched_to_the_folders(vit, tmp_path):
    for seed, name in enumerate(["Hen", "goldfish", "tench"]):
        (tmp_path / "data" / name).mkdir(parents=True)
        photo(seed).save(tmp_path / "data" / name / "one.png")
    flags = ["--data.root", tmp_path / "data", "--output", tmp_path / "out", "--suite", "sdf"]
    flags += ["--attacks", "sdf-10", "--threat", "linf:0.5"]
    assert main(["evaluate", f"hf:{vit}", *map(str, flags)]) == 0
    results = json.loads((tmp_path / "out" / "results.json").read_text())
    with (tmp_path / "out" / "samples.csv").open(encoding="utf-8-sig") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["2", "1", "0"]
    assert results["clean"]["correct"] > results["robust_accuracy"][0]["correct"] == 0


def test_a_fine_tune_needs_its_source_no_longer(tmp_path):
    source = saved(tmp_path / "deit", "DeiTForImageClassificationWithTeacher")
    before = load_model(source).network.state_dict()
    run = train(tmp_path / "run", "--finetune", source, *SHORT)
    shutil.rmtree(source)
    after = weights_of(run)
    assert not torch.equal(*(one["network.deit.layernorm.bias"] for one in (before, after)))
    for file in (run, run / "model.safetensors"):
        assert load_model(file)(torch.rand(2, 3, 16, 16)).shape == (2, 10)
    assert main(["train", "--resume", str(run), "--model.adversarial.epochs=2"]) == 0
    assert not same_weights(after, weights_of(run))


def test_a_backbone_is_only_for_fine_tuning(tmp_path):
    with pytest.raises(InputError, match="--finetune"):
        load_model(backbone := saved(tmp_path / "backbone", "ViTModel"))
    run = train(tmp_path / "run", "--finetune", backbone, *SHORT)
    assert load_model(run)(torch.rand(2, 3, 16, 16)).shape == (2, 10)


def test_without_a_processor_the_normalisation_is_asked_for(tmp_path):
    with pytest.raises(InputError, match="normalisation"):
        load_model(bare := saved(tmp_path, processor=None))
    assert load_model(bare, mean=[0.5], std=[0.5]).card.image_size == 16


def changed(folder, tmp_path, **config):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "own.py").write_text("raise SystemExit('It ran.')")
    stored = json.loads((copy / "config.json").read_text())
    (copy / "config.json").write_text(json.dumps(stored | config))
    return copy


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (dict(model_type="own", auto_map=dict(AutoConfig="own.Config")), "code is never run"),
        (dict(model_type="bert"), "no image classifier of the type 'bert'"),
        (dict(model_type="timm_wrapper"), "timm:NAME"),
        (dict(num_hidden_layers=2), "its weights lack"),
        (dict(num_hidden_layers=0), "would leave out"),
        (dict(quantization_config=dict(quant_method="fp8")), "quantised"),
    ],
)
def test_what_cannot_be_built_is_refused_by_its_cause(vit, tmp_path, config, cause):
    with pytest.raises(InputError, match=cause):
        load_model(changed(vit, tmp_path, **config))


def test_code_that_a_config_names_is_passed_over(vit, tmp_path):
    own = dict(AutoConfig="own.Config", AutoModelForImageClassification="own.Model")
    model = load_model(changed(vit, tmp_path, auto_map=own, attn_implementation="own"))
    images = torch.rand(2, 3, 16, 16)
    assert torch.equal(model(images), load_model(vit)(images))


def test_a_card_cannot_send_for_another_model(vit, tmp_path):
    model, file = load_model(vit), tmp_path / "model.safetensors"
    del model.card.architecture["init_args"]["config"]
    write_safetensors(model, file)
    with pytest.raises(InputError, match="trust_card"):
        load_model(file)


def test_robust_runs_a_transformer_at_the_least_size_that_suits_the_pictures(tmp_path):
    flags = [
        "--config=robust",
        "--threat=l2:0.5",
        "--data.dataset=digits",
        "--data.train_samples=16",
    ]
    flags += ["--model.adversarial.epochs=1", "--trainer.limit_test_batches=0"]
    flags += ["--trainer.limit_val_batches=0", "--wandb.mode=disabled"]
    source = saved(tmp_path / "vit", size={"height": 64, "width": 64}, **STATISTICS)
    assert main(["train", *flags, f"--finetune={source}", f"--output={tmp_path / 'run'}"]) == 0
    model, sides = load_model(tmp_path / "run"), []
    stem = next(part for part in model.modules() if isinstance(part, torch.nn.Conv2d))
    stem.register_forward_pre_hook(lambda _, inputs: sides.append(inputs[0].shape[-1]))
    model(torch.rand(2, 3, 32, 32))
    assert sides == [32] and model.card.image_size == 32
