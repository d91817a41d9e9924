"""Where a run's time goes, on a clock that only the tests move."""

import warnings
from types import SimpleNamespace

import pytest
import torch
from lightning import Callback, Trainer
from torch.utils._python_dispatch import TorchDispatchMode

from sdf_at.data import ImageData, batches
from sdf_at.experiment import rehearsal, throughput
from sdf_at.experiment.callbacks import AverageWeights, TuneKernels
from sdf_at.training import AdversarialTraining, Hat, Muon, SuperDeepFool
from sdf_at.training.callbacks import MinimumNormCallback
from tests.helpers import TINY_CONFIG, linear, series, train


@pytest.fixture
def takes(monkeypatch):
    """Makes each call of a function take some seconds. Nothing else takes any."""
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    for module in (throughput, rehearsal):
        monkeypatch.setattr(module, "time", clock)

    def slow_down(owner, name, seconds):
        original = getattr(owner, name)

        def slow(*arguments, **options):
            clock.now += seconds
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, slow)

    return slow_down


@pytest.mark.parametrize(("loading", "warned"), [(1, 0), (20, 1)])
def test_each_part_s_fraction_is_logged_and_slow_loading_is_named_once(
    tmp_path, capsys, takes, loading, warned
):
    takes(batches, "crop_and_flip", loading)
    takes(SuperDeepFool, "perturb", 4)
    takes(torch.Tensor, "backward", 3)
    takes(MinimumNormCallback, "_measure", 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(tmp_path, "--trainer.profiler=simple", "--trainer.limit_test_batches=0")
    said = capsys.readouterr().err + "".join(str(one.message) for one in caught)
    assert said.count("of its time loading data") == said.count("--data.rand_augment") == warned
    for epoch, adversary in ((1, 0), (3, 16)):
        seconds = {"loading": 4 * loading, "adversary": adversary, "update": 12, "validation": 8}
        whole = sum(seconds.values())
        for part, own in seconds.items():
            fraction = series(tmp_path, f"speed/{part}_fraction")[epoch][1]
            assert fraction == pytest.approx(own / whole)
        speed = series(tmp_path, "speed/images_per_second")[epoch][1]
        assert speed == pytest.approx(128 / (whole - 8))
        assert 0.1 < series(tmp_path, "speed/peak_memory_gb")[epoch][1] < 100


def test_the_warning_names_the_workers_where_they_do_the_loading():
    data = ImageData("digits", random_resized_crop=True, workers=2)
    assert "--data.workers, which is 2" in throughput._advice(data.batches_to_time())
    assert "num_workers" in throughput._advice(torch.utils.data.DataLoader([0]))


@pytest.mark.parametrize("dataset", ["digits", "cifar10"])
def test_the_estimate_times_augmentation_and_downloads_nothing(takes, monkeypatch, dataset):
    monkeypatch.setattr("torchvision.datasets.CIFAR10", None)
    takes(batches, "rand_augment", 2)
    takes(batches.ResizedCrop, "read", 6)
    data = ImageData(dataset, batch_size=4, rand_augment=True, random_resized_crop=True, workers=3)
    trainer = Trainer(accelerator="cpu", barebones=True)
    assert rehearsal.time_loading(trainer, data, 4) == (6 / 4, 2 / 4, 3)


def test_the_estimate_leaves_no_trace_and_tunes_kernels_as_training_would(monkeypatch):
    network, tuned = torch.nn.Sequential(linear(64, 4), torch.nn.BatchNorm1d(4)), set()
    network.register_forward_hook(lambda *_: tuned.add(torch.backends.cudnn.benchmark))
    module = AdversarialTraining(network, objective=Hat(), optimizer=Muon)
    trainer = Trainer(accelerator="cpu", logger=False, callbacks=TuneKernels())
    data = ImageData("digits", batch_size=6)
    before = {key: value.clone() for key, value in module.state_dict().items()}
    random_state = torch.get_rng_state()
    assert min(rehearsal.rehearse(trainer, module, data, data.describe())[:3]) > 0
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)
    assert all(weight.grad is None for weight in module.parameters())
    assert torch.equal(torch.get_rng_state(), random_state)
    assert tuned == {True} and not torch.backends.cudnn.benchmark


SEEN = set()


class NoteTf32(Callback):
    def setup(self, trainer, pl_module, stage):
        def note(*_):
            if not trainer.training:
                SEEN.add((trainer.validating, torch.backends.cudnn.conv.fp32_precision))

        pl_module.model.network.register_forward_hook(note)


def test_validation_keeps_tf32_and_the_final_evaluation_does_not(tmp_path):
    flags = ["--model.clean.epochs=0", "--model.adversarial.epochs=1"]
    train(tmp_path, *flags, f"--trainer.callbacks+={__name__}.NoteTf32")
    assert {(True, "tf32"), (False, "ieee")} == SEEN


@pytest.mark.parametrize("is_native", [False, True])
def test_half_precision_is_chosen_only_where_it_is_native(monkeypatch, is_native):
    from sdf_at.experiment.trainer import _fastest_precision

    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: is_native)
    monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: True)
    assert _fastest_precision(on_cpu=True) == ("bf16-mixed" if is_native else "32-true")
    muon = Muon([torch.zeros(1, requires_grad=True)])
    muon.follow_precision("bf16-mixed", torch.device("cpu"))
    assert muon._dtype == (torch.bfloat16 if is_native else None)


class FitsOnly16(torch.nn.Sequential):
    def __init__(self):
        super().__init__(*linear(64, 10))

    def forward(self, images):
        if self.training and len(images) > 16:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        return super().forward(images)


def test_a_step_that_does_not_fit_names_a_remedy_that_works(tmp_path, fails):
    network = f"--model.network={__name__}.FitsOnly16"
    message = fails("train", "--config", TINY_CONFIG, "--output", tmp_path / "first", network)
    assert message.count("\n") == 1
    train(tmp_path / "second", network, *message.partition(" add ")[2].strip(".\n").split())


def test_the_weight_average_takes_a_few_operations(tmp_path, monkeypatch):
    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            counts[-1] += 1
            return func(*args, **kwargs or {})

    def counted(*arguments):
        counts.append(0)
        with Counting():
            update(*arguments)

    counts, update = [], AverageWeights.on_train_batch_end
    monkeypatch.setattr(AverageWeights, "on_train_batch_end", counted)
    train(tmp_path, "--ema=0.9", "--trainer.limit_test_batches=0")
    assert len(counts) == 16 and 0 < max(counts[1:]) <= 5
