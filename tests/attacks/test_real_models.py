import pytest

from benchmarks import subjects
from sdf_at.attacks import deepfool, superdeepfool
from sdf_at.evaluation.geometry import cosine_with_normal


@pytest.mark.parametrize("name", ["wrn-10-2-natural", "wrn-10-2-pgd-l2"])
def test_sdf_is_nearer_and_better_aligned_than_deepfool(shared, cifar, name):
    model = subjects.load(name, shared / "models")
    images, labels = (part[:16] for part in cifar)
    results = [
        deepfool(model, images, labels),
        superdeepfool(model, images, labels, budget=None),
        superdeepfool(model, images, labels, budget=20),
    ]
    assert all(result.success.all() for result in results)
    plain, published, budgeted = (result.distance for result in results)
    assert plain.mean() > 1.03 * max(published.mean(), budgeted.mean())
    # By the median, as budget 20 compares three classes and can miss a low-ranked class.
    assert (budgeted / published).nanmedian() < 1
    cosines = [cosine_with_normal(model, images, labels, r.adversarial).nanmean() for r in results]
    assert cosines[0] < min(cosines[1:])
