"""The callbacks in a user's own Trainer."""

import pytest
import torch
from lightning import LightningModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import subjects
from sdf_at import InputError
from sdf_at.training import AdversarialTraining, Phase, SuperDeepFool
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback, MinimumNormCallback
from tests.helpers import classify, closed_form, linear, small_cnn

IMAGES = torch.rand(9, 1, 4, 4, generator=torch.Generator().manual_seed(0))


class UsersModule(LightningModule):
    def __init__(self):
        super().__init__()
        self.network = linear(16, 4)

    def forward(self, images):
        return self.network(images)

    def validation_step(self, batch, index):
        pass

    test_step = validation_step


def loader(images=IMAGES):
    return DataLoader(TensorDataset(images, classify(linear(16, 4), images)), batch_size=4)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_short_last_batch_counts_by_its_images():
    labels = classify(linear(16, 4), IMAGES)
    labels[:6] = (labels[:6] + 1) % 4
    batches = DataLoader(TensorDataset(IMAGES, labels), batch_size=8)
    (figures,) = Trainer(logger=False).validate(AdversarialTraining(linear(16, 4)), batches)
    loss = torch.nn.functional.cross_entropy(linear(16, 4)(IMAGES), labels).item()
    assert figures == pytest.approx({"val/accuracy": 3 / 9, "val/loss": loss})


@pytest.mark.parametrize(("method", "stage"), [("validate", "val"), ("test", "test")])
def test_default_trainer(method, stage):
    exact = closed_form(linear(16, 4), IMAGES[:7], "l2")
    epsilon = round(float(exact.sort().values[2:4].mean()), 3)
    callbacks = [
        MinimumNormCallback(7, epsilon=epsilon, batch_size=3),
        MinimumNormCallback(7, norm="linf"),
        AutoAttackCallback(7, epsilons=[epsilon], suite="apgd"),
        AutoAttackCallback(7, norm="linf", suite="sdf"),
        CurvatureCallback(5),
    ]
    (figures,) = getattr(Trainer(callbacks=callbacks), method)(UsersModule(), loader())
    assert figures[f"{stage}/l2/samples"] == 7
    assert figures[f"{stage}/l2/median_distance"] == pytest.approx(float(exact.median()), rel=2e-3)
    assert figures[f"{stage}/l2/robust_accuracy"] == pytest.approx(4 / 7)
    assert figures[f"{stage}/l2/confirmed_accuracy"] == pytest.approx(4 / 7)
    assert figures[f"{stage}/apgd/l2_{epsilon}"] == pytest.approx(4 / 7)
    assert {f"{stage}/sdf/linf_{n}_255" for n in (6, 8, 10)} <= figures.keys()
    assert figures[f"{stage}/curvature/hessian_norm"] > 0


def module():
    phases = {"clean": Phase(2, 0.01), "adversarial": Phase(3, 0.01)}
    return AdversarialTraining(small_cnn(4), SuperDeepFool(budget=2), **phases)


def test_each_callback_keeps_its_own_interval():
    epochs = {}

    class Noting(CurvatureCallback):
        def _measure(self, trainer, *others):
            epochs.setdefault(self.every_n_epochs, []).append(trainer.current_epoch + 1)
            return super()._measure(trainer, *others)

    trainer = Trainer(callbacks=[Noting(2, 2), Noting(2, 3, at_end=False), Noting(2, None)])
    trainer.fit(module(), loader(), loader())
    assert epochs == {2: [2, 4, 5], 3: [3], None: [5]}


def test_normalised_batches_are_refused():
    with pytest.raises(InputError, match="must normalise"):
        Trainer().fit(module(), loader(4 * IMAGES - 2))


def test_failures_are_logged_and_warned_of():
    masked = UsersModule()
    masked.network.register_forward_pre_hook(lambda _, inputs: inputs[0].detach() + 0 * inputs[0])
    with pytest.warns(match="not settled"), pytest.warns(match="masked gradients"):
        (figures,) = Trainer(callbacks=[MinimumNormCallback()]).validate(masked, loader())
    assert figures["val/l2/failure_share"] == 1 and figures["val/l2/fooling_rate"] == 0
    assert figures["val/l2/unsettled_share"] == 1 and figures["val/l2/confirmed_accuracy"] == 0


def test_a_model_that_misleads_a_short_attack_gains_no_confirmed_accuracy(shared):
    rough = UsersModule()
    rough.network = subjects.load("mnist-lenet-pgd-linf", shared / "models")
    images = TensorDataset(*subjects.images_at("mnist", shared / "data/mnist", torch.arange(12)))
    callback = MinimumNormCallback(epsilon=2.5, budget=5)
    with pytest.warns(match="sdf-5 has not settled"), pytest.warns(match="misleads sdf-5"):
        (figures,) = Trainer(callbacks=[callback]).validate(rough, DataLoader(images, 12))
    assert figures["val/l2/sdf_accuracy"] > 0.7 and figures["val/l2/confirmed_accuracy"] < 0.2
    assert figures["val/l2/robust_accuracy"] < 0.4
