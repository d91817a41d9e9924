"""The operations that one batch issues outside the model, and its waits for the device.

On a GPU each operation is a kernel launch. Views launch nothing, and are not counted.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import subjects
from sdf_at.attacks import superdeepfool
from sdf_at.training import SuperDeepFool

_BATCH = 128
_WAITING = ("_local_scalar_dense", "nonzero", "equal", "masked_select")
_INDEXING = ("index", "index_put", "index_put_")


class Operations(TorchDispatchMode):
    """Counts the operations by name, but for those of `self.model`'s passes."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = _Marked(model)
        self.names, self.waits = Counter[str](), 0

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = operation.overloadpacket.__name__
        if not (self.model.is_running or operation.is_view or name == "_unsafe_view"):
            self.names[name] += name != "_local_scalar_dense"
            by_mask = name in _INDEXING and any(_is_mask(index) for index in args[1])
            self.waits += by_mask or name in _WAITING
        return operation(*args, **(kwargs or {}))


def _is_mask(index: Tensor | None) -> bool:
    return index is not None and index.dtype == torch.bool


class _Marked(nn.Module):
    """Knows whether a forward or a backward pass of the model is under way."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.is_running = model, False
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        images = images.view_as(images)
        self.is_running = True
        logits: Tensor = self.model(images)
        self.is_running = False
        if logits.requires_grad:
            logits.register_hook(lambda _: setattr(self, "is_running", True))
            images.register_hook(lambda _: setattr(self, "is_running", False))
        return logits


def count(
    attack: Callable[..., object], model: nn.Module, images: Tensor, labels: Tensor
) -> Operations:
    with Operations(model) as operations:
        attack(operations.model, images, labels)
    return operations


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--model", default="cifar10-cnn-a-adv", help="a name in --models")
    options = parser.parse_args()
    from benchmarks import peers  # Counting needs no adv-lib.

    model = subjects.load(options.model, options.models).to(memory_format=torch.contiguous_format)
    dataset = subjects.dataset_of(options.model)
    images, labels = subjects.images_at(dataset, options.data, torch.arange(_BATCH))
    attacks = {
        "adv-lib's DDN, 20 steps": partial(peers.attacks.ddn, steps=20),
        "Budgeted SDF, 20 steps, l2": partial(superdeepfool, budget=20),
        "Budgeted SDF, 20 steps, l-infinity": partial(superdeepfool, budget=20, norm="linf"),
        "The published adversary": SuperDeepFool(),
        "The same, with a line search": SuperDeepFool(line_search=True),
        "The adversary of budget 3": SuperDeepFool(3),
    }
    print("| Attack | Operations | Waits |\n|:---|---:|---:|")
    for name, attack in attacks.items():
        operations = count(attack, model, images, labels)
        print(f"| {name} | {operations.names.total():,} | {operations.waits} |")


if __name__ == "__main__":
    main()
