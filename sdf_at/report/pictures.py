"""Tensors as small pictures."""

from collections.abc import Sequence

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_MAX_SIDE = 256
_GAP, _FONT_SIZE = 12, 16


def full_picture(image: Tensor) -> Image.Image:
    """A (C, H, W) image in [0, 1]. Unless it has three channels, the first is shown in grey."""
    pixels = (image.detach().cpu().clamp(0, 1) * 255).round().byte()
    return Image.fromarray((pixels.permute(1, 2, 0) if len(pixels) == 3 else pixels[0]).numpy())


def triple(image: Tensor, example: Tensor) -> list[Image.Image]:
    """The image, its perturbation stretched around grey to be seen, and the example."""
    perturbation = example - image
    stretched = 0.5 + perturbation / (2 * perturbation.abs().max().clamp_min(1e-12))
    parts = [full_picture(part) for part in (image, stretched, example)]
    for part in parts:
        part.thumbnail((_MAX_SIDE, _MAX_SIDE))
    return parts


def side_by_side(image: Tensor, example: Tensor, captions: Sequence[str]) -> Image.Image:
    """The `triple` as one picture, enlarged without smoothing, with a caption under each part."""
    parts = triple(image, example)
    zoom = _MAX_SIDE // max(parts[0].size)
    width, height = zoom * parts[0].width, zoom * parts[0].height
    column = _MAX_SIDE + _GAP
    view = Image.new("RGB", (3 * column + _GAP, height + 3 * _GAP + _FONT_SIZE), "white")
    draw, font = ImageDraw.Draw(view), ImageFont.load_default(_FONT_SIZE)
    for index, (part, caption) in enumerate(zip(parts, captions, strict=True)):
        middle = _GAP + index * column + _MAX_SIDE // 2
        enlarged = part.resize((width, height), Image.Resampling.NEAREST)
        view.paste(enlarged, (middle - width // 2, _GAP))
        caption = " ".join(caption.split())
        while draw.textlength(caption, font) > _MAX_SIDE:
            caption = caption[:-4] + "..."
        draw.text((middle, height + 2 * _GAP), caption, "black", font, anchor="ma")
    return view
