import pytest
import torch

from sdf_at.attacks import deepfool, superdeepfool
from sdf_at.evaluation.geometry import cosine_with_normal
from sdf_at.models import load_model


@pytest.mark.parametrize("name", ["wrn-10-2-natural", "wrn-10-2-pgd-l2"])
def test_sdf_is_nearer_and_squarer_than_deepfool(shared, cifar, name):
    model = load_model(shared / "models" / f"{name}.safetensors").to(
        memory_format=torch.channels_last
    )
    images, labels = (part[:16] for part in cifar)
    results = [
        deepfool(model, images, labels),
        superdeepfool(model, images, labels),
        superdeepfool(model, images, labels, budget=20),
    ]
    assert all(result.success.all() for result in results)
    means = [result.distance.mean() for result in results]
    assert means[0] > 1.03 * means[1] > 1.03 * means[2]
    cosines = [cosine_with_normal(model, images, labels, r.adversarial).nanmean() for r in results]
    assert cosines[0] < min(cosines[1:])
