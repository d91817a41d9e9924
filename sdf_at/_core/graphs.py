"""Read from autograd's graph what a model did, at no cost in passes."""

from typing import Any

from torch import Tensor

_RESHAPES = ("View", "UnsafeView", "Reshape", "Squeeze", "Unsqueeze", "Select", "Slice", "Cat")
_RESCALINGS = ("AddBackward", "SubBackward", "Mul", "Div", "Mean", "Sum", "ToCopy")
_AFFINE_LAYERS = ("Addmm", "Mm", "Mv", "Linear", "Convolution")


def reaches(output: Tensor, leaf: Tensor) -> bool:
    """Whether a backward pass from `output` would arrive at `leaf`."""
    waiting: list[Any] = [output.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        # Quantised operations leave a node that passes nothing on.
        if node is None or node in seen or "WarnNotImplemented" in node.name():
            continue
        if getattr(node, "variable", None) is leaf:
            return True
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
    return False


def ends_in_affine_layer(output: Tensor) -> bool:
    """Whether the output is a linear layer's or a convolution's, but for its shape and scale."""
    node = output.grad_fn
    while node is not None and node.name().startswith(_RESHAPES + _RESCALINGS):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(_AFFINE_LAYERS)
