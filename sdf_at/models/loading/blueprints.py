"""How to build a network, in a form whose sizes and guesses can still be changed."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.mobilenet import MobileNet
from sdf_at.models.architectures.plain_cnns import CifarCNN, LeNet, SmallCNN
from sdf_at.models.architectures.preact_resnet import PreActResNet18
from sdf_at.models.architectures.resnet import ResNet18
from sdf_at.models.architectures.speed_net import SpeedNet
from sdf_at.models.architectures.wide_resnet import DeepMindWideResNet, WideResNet
from sdf_at.models.classifier import replace_head
from sdf_at.models.loading.allowance import Allowance
from sdf_at.models.loading.robustbench import RobustBench
from sdf_at.models.loading.zoos import Timm, Torchvision

ARCHITECTURES: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        *(WideResNet, DeepMindWideResNet, ResNet18, PreActResNet18, MobileNet),
        *(LeNet, SmallCNN, CifarCNN, SpeedNet),
    )
}
ZOOS: dict[str, type[nn.Module]] = {
    "timm": Timm,
    "torchvision": Torchvision,
    "robustbench": RobustBench,
}


@dataclass(frozen=True)
class Blueprint:
    """`make(**args)` builds the network.

    Attributes:
        typed: The arguments that the user gave, which are never resized or guessed.
        head: A number of classes to refit the head to, for a `make` with no such argument.
        describes: Whether `make` and `args` may go on a card, to build the network again.
        limit: Weights that the network may not far outgrow, where a file chose its sizes.
    """

    make: Callable[..., nn.Module]
    args: Mapping[str, Any] = field(default_factory=dict)
    typed: frozenset[str] = frozenset()
    head: int | None = None
    describes: bool = False
    limit: Mapping[str, Tensor] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, network: nn.Module) -> Self:
        """One that gives this very module, as it is."""
        return cls(lambda: network)

    def takes(self, name: str) -> bool:
        return name in inspect.signature(self.make).parameters

    def value(self, name: str) -> Any:
        """An argument as it stands, or its default. A zoo's own arguments are in `options`."""
        if not self.takes(name):
            return (self.args.get("options") or {}).get(name)
        return self.args.get(name, inspect.signature(self.make).parameters[name].default)

    def changed(self, **changes: Any) -> Self:
        args = dict(self.args)
        for name, value in changes.items():
            if self.make in (Timm, Torchvision) and not self.takes(name):
                args["options"] = {**(args.get("options") or {}), name: value}
            else:
                args[name] = value
        return replace(self, args=args)

    def sized(self, **sizes: Any) -> Self:
        """With those of the sizes that the user did not give."""
        return self.changed(**{k: size for k, size in sizes.items() if k not in self.typed})

    def build(self) -> nn.Module:
        name = getattr(self.make, "__name__", "the network")
        try:
            with nullcontext() if self.limit is None else Allowance(self.limit):
                network = self.make(**self.args)
        except InputError:
            raise
        except Exception as error:  # A constructor refuses its arguments in any way it likes.
            cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            raise InputError(f"{name} cannot be built ({cause}).") from error
        if not isinstance(network, nn.Module):
            raise InputError(f"{name}() returns a {type(network).__name__}, not a torch.nn.Module.")
        if self.describes:
            vars(network).setdefault("init_args", dict(self.args))
        if self.head is not None:
            replace_head(network, self.head)
        return network
