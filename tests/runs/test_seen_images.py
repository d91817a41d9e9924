"""A fine-tune of a shipped model validates on no image that the model was trained on."""

import pytest

from sdf_at import InputError
from sdf_at.data import ImageData
from sdf_at.models import load_model


def validation_images(shared, source, **options):
    data = ImageData(root=f"{shared}/data/cifar10", workers=0, **options)
    return data.for_model(None, 1.0, "bilinear", card=load_model(source).card).held_out_counts()[0]


def test_a_card_that_lists_no_held_out_image_leaves_it_to_the_user(shared):
    with pytest.raises(InputError, match="assume_unseen"):
        validation_images(shared, "wrn-10-4-sdf")
    assert validation_images(shared, "wrn-10-4-sdf", assume_unseen=True) == 5000


def test_a_card_that_lists_them_gives_those(shared):
    assert validation_images(shared, "speednet-sdf", validation=1000) == 1000
    with pytest.raises(InputError, match="validation=1000"):
        validation_images(shared, "speednet-sdf", validation=1200)
