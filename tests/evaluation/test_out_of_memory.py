"""Every measurement halves its batch until it fits, and finds what it would have found."""

from functools import partial

import pytest
import torch
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sdf_at
from sdf_at import InputError
from sdf_at.evaluation import curvature, minimum_norm, robust_accuracy
from sdf_at.training import AdversarialTraining
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback, MinimumNormCallback
from tests.helpers import classify, closed_form, linear

IMAGES = torch.rand(27, 1, 8, 8, generator=torch.Generator().manual_seed(5))
LABELS, EXACT = classify(linear(64, 4), IMAGES), closed_form(linear(64, 4), IMAGES, "l2")
RADIUS = float(EXACT.sort().values[12:14].mean())
ERRORS = [torch.OutOfMemoryError("CUDA"), RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")]
pytestmark = pytest.mark.usefixtures("short_autoattack")


class Cramped(nn.Module):
    """It fits so many images with their gradients, and twice as many without."""

    def __init__(self, fits, error=ERRORS[0]):
        super().__init__()
        self.network, self._fits, self._error = linear(64, 4), fits, error

    def forward(self, images):
        if len(images) > self._fits * (1 if images.requires_grad else 2):
            raise self._error
        return self.network(images)


@pytest.mark.parametrize("error", ERRORS)
def test_the_functions(error):
    tight = Cramped(5, error)
    verdict = robust_accuracy(tight, IMAGES, LABELS, epsilon=RADIUS)
    assert torch.equal(verdict.robust, EXACT > RADIUS)
    torch.testing.assert_close(
        curvature(tight, IMAGES).hessian_norm, curvature(tight.network, IMAGES).hessian_norm,
        rtol=1e-3, atol=0,
    )  # fmt: skip


def test_minimum_norm():
    torch.testing.assert_close(minimum_norm(Cramped(5), IMAGES).distance, EXACT, rtol=5e-3, atol=0)


def test_an_evaluation_has_the_same_columns():
    evaluate = partial(sdf_at.evaluate, threat=f"l2:{RADIUS}", progress=False)
    roomy, tight = (evaluate(Cramped(fits), IMAGES, LABELS) for fits in (100, 5))
    assert tight.samples.keys() == roomy.samples.keys()
    for name, column in roomy.samples.items():
        expected = pytest.approx(column, rel=5e-3) if isinstance(column[0], float) else column
        assert tight.samples[name] == expected, name


def test_validation_logs_the_same():
    def validate(fits):
        suite = AutoAttackCallback(epsilons=[RADIUS], suite="apgd")
        callbacks = [MinimumNormCallback(), suite, CurvatureCallback()]
        trainer = Trainer(callbacks=callbacks, logger=False, enable_progress_bar=False)
        module = AdversarialTraining(Cramped(fits), threat=f"l2:{RADIUS}")
        loader = DataLoader(TensorDataset(IMAGES, LABELS), batch_size=5)
        return trainer.validate(module, loader, verbose=False)[0]

    assert validate(5) == pytest.approx(validate(100), rel=5e-3)


def test_a_model_that_fits_no_image_is_refused():
    with pytest.raises(InputError, match="out of memory on a single image"):
        minimum_norm(Cramped(0), IMAGES)


def too_large():
    return Cramped(0)


def test_the_command_says_that_the_model_does_not_fit(fails):
    assert "nvidia-smi" in fails("evaluate", f"{__name__}:too_large", "--data.dataset=digits")
