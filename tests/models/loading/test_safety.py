"""A model file alone runs no code, reads no other file, fetches nothing and builds little."""

import importlib
import json
import pickle
import sys
import uuid
import zipfile

import pytest
import torch
import yaml
from hypothesis import given, strategies as st
from safetensors.torch import save_file
from torch import nn

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.migrations import CARD_FORMAT
from sdf_at.models import Card, Timm, WideResNet, load_model
from sdf_at.models.loading.robustbench import _untrained, import_robustbench
from tests.helpers import checkpoint, resume, serving
from tests.models.files import RELU, Trap, assert_same_logits, carded, saved, used

WRN, TIMM = "sdf_at.models.WideResNet", "sdf_at.models.Timm"
JUNK = {"a": torch.ones(1)}
CONV = {"in_channels": 3, "out_channels": 3, "kernel_size": 1}
OWN_CODE = """
import pathlib
from torch import nn
pathlib.Path("imported").touch()
class Net(nn.Sequential):
    def __init__(self, width=4, note=""):
        super().__init__(nn.Flatten(), nn.Linear(3072, width))
"""
HOOK = "import lightning\nclass Hook(lightning.Callback): pass"


@pytest.fixture(scope="module")
def weights():
    return WideResNet(10, 1).state_dict()


@pytest.fixture
def own_code(tmp_path, monkeypatch):
    """The package `lab`, whose import leaves the file `imported`."""
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").write_text("from .nets import Net")
    (tmp_path / "lab" / "nets.py").write_text(OWN_CODE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield nn.Sequential(nn.Flatten(), nn.Linear(3072, 4)).eval()
    for name in ("lab", "lab.nets"):
        sys.modules.pop(name, None)


def refusal(file, **options):
    with pytest.raises(InputError) as caught:
        load_model(file, **options)
    assert str(caught.value).isprintable() and len(str(caught.value)) < 1200
    return str(caught.value)


def test_timm_is_not_given_a_file_to_unpickle(tmp_path):
    options = {"checkpoint_path": str(saved(Trap(tmp_path / "ran"), tmp_path))}
    file = carded(tmp_path, JUNK, TIMM, {"name": "resnet10t", "options": options})
    assert "checkpoint_path" in refusal(file) and "--trust_card" in refusal(file)
    assert not (tmp_path / "ran").exists()


def test_timm_is_not_given_an_address(tmp_path):
    requests = []
    with serving(lambda path, body: (requests.append(path), (404, b""))[1]) as address:
        for key in ("pretrained_cfg", "pretrained_cfg_overlay"):
            options = {"pretrained": True, key: {"url": f"{address}/a.pt", "hf_hub_id": None}}
            file = carded(tmp_path, JUNK, TIMM, {"name": "resnet10t", "options": options})
            assert "--trust_card" in refusal(file)
    assert requests == []


def test_a_network_that_began_with_timm_s_weights_opens_without_them(tmp_path, monkeypatch):
    monkeypatch.setattr("timm.models._builder.load_pretrained", pytest.fail)
    origin = used(Timm("resnet10t"))
    start = str(saved(origin.network.state_dict(), tmp_path))
    init_args = {"name": "resnet10t", "options": {"pretrained": True}}
    assert_same_logits(load_model(carded(tmp_path, origin.state_dict(), TIMM, init_args)), origin)

    init_args = {"name": "resnet10t", "options": {"checkpoint_path": start}}
    file = carded(tmp_path, origin.state_dict(), TIMM, init_args)
    assert main(["export", str(file), str(tmp_path / "plain.safetensors"), "--trust_card"]) == 0
    assert_same_logits(load_model(tmp_path / "plain.safetensors"), origin)


def test_robustbench_s_constructors_fetch_nothing(monkeypatch):
    monkeypatch.setattr("torchvision.models._api.load_state_dict_from_url", pytest.fail)
    entry = import_robustbench().model_zoo.imagenet.linf["Standard_R50"]
    with torch.device("meta"):
        assert _untrained("imagenet/Linf/Standard_R50", entry["model"]).model.fc.out_features


@pytest.mark.parametrize(
    ("class_path", "init_args", "cause"),
    [
        (WRN, {"depth": 10, "width": 5000}, "width 1, not 5000"),
        (WRN, {"depth": 6_000_004, "width": 1}, "depth 10, not 6000004"),
        (WRN, {"depth": 10, "width": 1, "stem_stride": 10**6}, "far larger"),
        (WRN, {"depth": 10, "width": 1, "colour": 1}, "cannot be built.*colour"),
        (WRN, {"depth": "ten"}, "cannot be built"),
        ("sdf_at.models.LeNet", {"image_size": 200_000}, "far larger"),
        ("sdf_at.InputError", {}, "not a torch.nn.Module"),
        ("sdf_at.models.Torchvision", {"name": "alexnet", "classes": 10**9}, "far larger"),
        ("sdf_at.models.Torchvision", {"options": {"weights": "DEFAULT"}}, "sets weights"),
        (TIMM, {"name": "HF-HUB:a/b"}, "has timm fetch"),
        ("sdf_at.models.loading.zoos.Timm", {"name": "hf\t-hub:a/b"}, "has timm fetch"),
        (TIMM, {"name": "vit_tiny_patch16_224", "options": {"depth": 10**9}}, "add up to"),
        (TIMM, {"name": "vit_tiny_patch16_224", "options": {"img_size": 19_000}}, "far larger"),
        ("torch.nn.Linear", {"in_features": 9_000, "out_features": 9_000}, "far larger"),
        ("torch.nn.Conv2d", CONV | {"padding": 9000}, "padding to 9000, above the limit"),
        ("torch.nn.ConvTranspose2d", CONV | {"stride": [1, 900]}, "stride to 900, above"),
        ("torch.nn.Upsample", {"scale_factor": 500}, "scale_factor to 500.0, above"),
        (TIMM, {"name": "test_efficientnet", "options": {"pad_type": 900}}, "padding to 900"),
        ("torchmetrics.Accuracy", {}, "--trust_card"),
        ("this.s", {}, "--trust_card"),
        ("no_such_package.Net", {}, "--trust_card"),
        ("a b\n\x1b[2J", {}, "--trust_card"),
    ],
)
def test_a_bad_architecture_is_refused(tmp_path, weights, class_path, init_args, cause):
    with pytest.raises(InputError, match=cause):
        load_model(carded(tmp_path, weights, class_path, init_args))
    assert "this" not in sys.modules


@pytest.mark.parametrize("init_args", [{"width": 5000}, {"depth": 6_000_004, "width": 1}])
def test_a_large_network_is_not_built_for_weights_of_no_family(tmp_path, init_args):
    assert "far larger" in refusal(carded(tmp_path, JUNK, WRN, init_args))


def test_weights_cannot_claim_a_large_network(tmp_path, weights):
    wide_head = {**weights, "fc.weight": torch.zeros(1, 64 * 5000)}
    assert "far larger" in refusal(saved(wide_head, tmp_path))
    repeated = {**weights, "fc.weight": torch.zeros(1).expand(10**9, 64)}
    assert "far more than it stores" in refusal(saved(repeated, tmp_path))


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ('{"format": 1', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[]", "not a mapping"),
        ('{"format": 1, "colour": 1}', "colour"),
        ('{"format": 1, "image_size": 200000}', "200000, above the limit of 2048"),
        ('{"format": 1, "crop_share": 1e-9}', "crop_share is 1e-09"),
        ('{"format": 1, "mean": [NaN], "std": [1]}', "mean.0 is"),
        ('{"format": 1, "dataset": "../a"}', "dataset is"),
        ('{"format": 1, "architecture": "a.B"}', "architecture is"),
        (" " * 5_000_001, "header claims"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_card_is_refused(tmp_path, weights, card, cause):
    save_file(dict(weights), tmp_path / "a", {"sdf_at": card})
    assert cause in refusal(tmp_path / "a")


def test_a_shape_that_the_file_does_not_hold_is_refused(tmp_path):
    header = json.dumps({"a": {"dtype": "F32", "shape": [2**38], "data_offsets": [0, 2**40]}})
    (tmp_path / "a").write_bytes(len(header).to_bytes(8, "little") + header.encode())
    assert "damaged safetensors" in refusal(tmp_path / "a")


def test_a_compressed_checkpoint_is_measured_before_it_is_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.pt", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a/data.pkl", bytes(20_000_000))
    assert "would unpack to 20,000,000 bytes" in refusal(tmp_path / "a.pt")


@pytest.mark.parametrize("class_path", ["lab.nets.Net", "lab.Net"])
def test_a_class_that_only_the_file_names_is_not_imported(own_code, tmp_path, class_path):
    file = carded(tmp_path, own_code.state_dict(), class_path)
    assert "--trust_card" in refusal(file) and not (tmp_path / "imported").exists()
    assert_same_logits(load_model(file, trust_card=True), own_code)
    assert_same_logits(load_model(file), own_code)  # Now it is imported already.


def test_a_class_that_the_run_s_config_names_is_imported(own_code, tmp_path):
    file = carded(tmp_path, own_code.state_dict(), "lab.nets.Net")
    (tmp_path / "config.yaml").write_text("model:\n  network:\n    class_path: other.Net\n")
    assert "other" in refusal(file) and not (tmp_path / "imported").exists()
    (tmp_path / "config.yaml").write_text("model:\n  network:\n    class_path: lab.Net\n")
    assert_same_logits(load_model(file), own_code)


def test_naming_the_class_keeps_the_card_s_arguments(own_code, tmp_path):
    file = carded(tmp_path, own_code.state_dict(), "lab.nets.Net", {"note": "kept"})
    assert load_model(file, architecture="lab:Net").card.architecture["init_args"]["note"] == "kept"


def test_a_user_s_class_gets_no_path_or_size_from_a_card(own_code, tmp_path):
    importlib.import_module("lab")
    state = own_code.state_dict()
    assert "far larger" in refusal(carded(tmp_path, state, "lab.Net", {"width": 10**9}))
    file = carded(tmp_path, state, "lab.Net", {"note": "lab/nets.py"})
    assert "--trust_card" in refusal(file)
    assert_same_logits(load_model(file, trust_card=True), own_code)


@pytest.mark.parametrize(
    "hidden",
    [
        {"measure": ["lab:Net"]},
        {"finetune": "lab.nets:Net", "model": {"network": None}},
        {"trainer": {"callbacks": [{"class_path": "lab.Net"}]}},
        {"trainer": {"callbacks": '[{"class_path": "lab.Net"}]'}},
        {"trainer": {"plugins": {"class_path": "os.getcwd"}}},
        {"model": {"network": {"class_path": TIMM, "init_args": {"name": "hf-hub:a/b"}}}},
    ],
)
def test_a_lone_checkpoint_s_config_runs_no_code(own_code, tiny_run, tmp_path, fails, hidden):
    content = checkpoint(tiny_run)
    config = yaml.safe_load(content["sdf_at"]["config"]) | hidden | {"trust_card": True}
    content["sdf_at"]["config"] = yaml.safe_dump(config)
    assert "--trust_card" in fails("train", "--resume", saved(content, tmp_path))
    assert not (tmp_path / "imported").exists()


def test_a_lone_checkpoint_resumes_with_our_classes_or_with_trust(own_code, tiny_run, tmp_path):
    content, flags = checkpoint(tiny_run), ["--trainer.limit_test_batches=0"]
    config = yaml.safe_load(content["sdf_at"]["config"])
    config |= {"finetune": "timm:resnet18.a1_in1k", "finetune_clean_epochs": 2}
    content["sdf_at"]["config"] = yaml.safe_dump(config)
    resume(saved(content, tmp_path), "--output=plain", *flags)
    (tmp_path / "lab" / "nets.py").write_text(OWN_CODE + HOOK)
    config["trainer"]["callbacks"] = [{"class_path": "lab.nets.Hook"}]
    content["sdf_at"]["config"] = yaml.safe_dump(config)
    resume(saved(content, tmp_path), "--output=trusted", "--trust_card=true", *flags)
    assert (tmp_path / "imported").exists()


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_code_beside_the_weights_is_not_run(tmp_path, zipped, protocol):
    origin = used(WideResNet(10, 1))
    content = {"hook": Trap(tmp_path / "ran"), "state_dict": origin.state_dict()}
    options = dict(pickle_protocol=protocol, _use_new_zipfile_serialization=zipped)
    torch.save(content, tmp_path / "a.pt", **options)
    assert_same_logits(load_model(tmp_path / "a.pt", **RELU), origin)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
def test_a_whole_module_is_read_beside_odd_objects(tmp_path, zipped):
    origin = used(WideResNet(10, 1))
    origin.register_buffer("unstored", torch.ones(2), persistent=False)
    rates = torch.optim.lr_scheduler.StepLR(torch.optim.SGD(origin.parameters()), 1)
    odd = {tmp_path: {uuid.SafeUUID.safe}, "rates": rates, "half": torch.ones(3).bfloat16()[1:]}
    odd |= {"itself": odd, "empty": torch.ones(0), "method": rates.step}
    content = {"net": origin, "odd": odd}
    torch.save(content, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    assert_same_logits(load_model(tmp_path / "a.pt", **RELU), origin)
    (tmp_path / "b.pt").write_bytes((tmp_path / "a.pt").read_bytes()[:-9])
    refusal(tmp_path / "b.pt")


def test_a_card_of_format_1_opens_and_is_written_in_the_newest_format(tmp_path):
    origin = used(WideResNet(10, 1))
    init_args = dict(depth=10, width=1, dropout=0.0, classes=10, channels=3, stem_stride=1)
    model = load_model(carded(tmp_path, origin.state_dict(), WRN, init_args, image_size=32))
    assert_same_logits(model, origin)
    assert (model.card.fit, model.card.image_size, model.notes) == ("crop", 32, [])
    assert model.card.stored()["format"] == CARD_FORMAT == 4
    old = {"class_path": "sdf_at.models.Torchvision", "init_args": {"name": "googlenet"}}
    assert Card.from_stored({"format": 1, "architecture": old}).assumed == ["transform_input"]


STATISTICS = st.lists(st.floats(0.01, 2), min_size=1, max_size=3)
CARDS = st.builds(
    Card,
    mean=STATISTICS,
    std=STATISTICS,
    image_size=st.none() | st.integers(1, 2048),
    crop_share=st.floats(0.5, 1.2),
    class_names=st.none() | st.lists(st.text(), max_size=4),
    pool=st.none() | st.integers(1, 10**9),
    fit=st.sampled_from(["crop", "squash", "crop_only"]),
    architecture=st.none(),
    dataset=st.sampled_from([None, "fashion-mnist"]),
    validation=st.none(),
    assumed=st.none(),
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda parts: st.lists(parts, max_size=3) | st.dictionaries(st.text(max_size=3), parts),
    max_leaves=5,
)


@given(CARDS)
def test_any_card_comes_back_from_its_text(card):
    assert Card.from_json(json.dumps(card.stored())) == card


@given(
    st.dictionaries(st.sampled_from(sorted(Card().stored())), JSON, max_size=1),
    st.dictionaries(st.sampled_from(["depth", "width", "dropout", "activation"]), JSON, max_size=1),
)
def test_any_value_on_a_card_works_or_is_refused(tmp_path_factory, weights, fields, init_args):
    init_args = {"depth": 10, "width": 1, **init_args}
    file = carded(tmp_path_factory.getbasetemp(), weights, WRN, init_args, **fields)
    try:
        logits = load_model(file)(torch.rand(1, 3, 8, 8))
    except InputError as error:
        assert all(line.isprintable() for line in str(error).splitlines())
    else:
        assert logits.shape == (1, 10)
