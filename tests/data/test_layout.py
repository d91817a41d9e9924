"""Every source gets the same pixels, and they are the zoos' own."""

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import transforms

from sdf_at import InputError
from sdf_at.data import Layout, load_image
from sdf_at.data.layout import as_floats, fit_batch

BICUBIC = transforms.InterpolationMode.BICUBIC
ZOO_STEPS = {
    Layout((14, 14), 3, 0.875): [transforms.Resize(16), transforms.CenterCrop(14)],
    Layout((14, 14), 3, fit="squash"): [transforms.Resize([14, 14])],
    Layout((14, 14), 3, 0.875, "bicubic", "squash"): [
        transforms.Resize([16, 16], BICUBIC),
        transforms.CenterCrop(14),
    ],
    Layout((14, 14), 3, fit="crop_only"): [transforms.CenterCrop(14)],
    Layout((14, 14), 1): [transforms.Grayscale(), transforms.Resize(14), transforms.CenterCrop(14)],
}


@pytest.mark.parametrize("layout", ZOO_STEPS)
@pytest.mark.parametrize("size", [(21, 37), (11, 19), (9, 7)])
def test_every_source_gets_torchvision_s_pixels(tmp_path, layout, size):
    array = np.random.default_rng(0).integers(0, 256, (*size, 3), dtype=np.uint8)
    picture, tensor = Image.fromarray(array), torch.from_numpy(array).permute(2, 0, 1)
    picture.save(tmp_path / "a.png")
    expected = transforms.Compose([*ZOO_STEPS[layout], transforms.ToTensor()])(picture)
    for source in (tmp_path / "a.png", picture):
        assert torch.equal(load_image(source, layout), expected)
    for source in (tensor, tensor / 255):
        assert torch.equal(as_floats(fit_batch(source[None], layout)[0]), expected)
    finer = fit_batch(tensor[None] / 255 * 0.9999, layout)[0]
    assert finer.shape == expected.shape and (finer - expected).abs().mean() < 1 / 255


def test_grey_is_repeated_for_a_colour_model():
    grey = torch.rand(2, 1, 5, 6)
    assert torch.equal(fit_batch(grey, Layout(channels=3)), grey.expand(2, 3, 5, 6))
    assert fit_batch(grey, Layout((4, 4), 3)).shape == (2, 3, 4, 4)


def test_a_sliver_is_not_blown_up():
    with pytest.raises(InputError, match="1 x 5000 pixels would be resized"):
        load_image(Image.new("L", (5000, 1)), Layout((224, 224)))
