import pytest
import torch
from pyautoattack.autopgd_base import APGDAttack
from torch.nn import functional

from sdf_at._core.errors import InputError
from sdf_at.training import APGD
from tests.helpers import classify, small_cnn


@pytest.mark.parametrize(("norm", "epsilon"), [("linf", 0.05), ("l2", 0.3)])
@pytest.mark.parametrize("steps", [2, 10])
def test_it_reaches_the_loss_of_the_library_s(norm, epsilon, steps):
    model, images = small_cnn().eval(), torch.rand(32, 1, 8, 8)
    labels = classify(model, images)
    examples = APGD(epsilon, steps, norm)(model, images, labels)
    assert examples.norm.max() <= epsilon * 1.001
    assert (examples.forwards, examples.backwards) == (steps + 1, steps)

    library = APGDAttack(model, steps, norm.capitalize(), eps=epsilon, device="cpu")
    library.init_hyperparam(images)
    theirs = library.attack_single_run(images, labels, x_init=images.clone())[2]
    ours = functional.cross_entropy(model(examples.images), labels, reduction="none")
    assert (ours / theirs).median().item() == pytest.approx(1, abs=1e-3)
    assert ours.mean() >= 0.995 * theirs.mean()


@pytest.mark.parametrize("name", ["epsilon", "steps"])
def test_an_argument_of_none_is_refused(name):
    with pytest.raises(InputError, match=f"{name} needs a value"):
        APGD(**{name: None})
