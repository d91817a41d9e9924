"""How to build a network, in a form whose sizes can still be changed."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import yaml
from torch import Tensor, nn

from sdf_at._core.errors import InputError
from sdf_at.models.architectures.activations import ACTIVATIONS
from sdf_at.models.architectures.mobilenet import MobileNet
from sdf_at.models.architectures.plain_cnns import CifarCNN, LeNet, SmallCNN
from sdf_at.models.architectures.preact_resnet import PreActResNet18
from sdf_at.models.architectures.resnet import ResNet18
from sdf_at.models.architectures.speed_net import SpeedNet
from sdf_at.models.architectures.wide_resnet import DeepMindWideResNet, WideResNet
from sdf_at.models.classifier import replace_head
from sdf_at.models.loading.allowance import Allowance
from sdf_at.models.loading.card import keep_init_args
from sdf_at.models.loading.hugging_face import HuggingFace
from sdf_at.models.loading.robustbench import RobustBench
from sdf_at.models.loading.zoos import Timm, Torchvision, Zoo, pretrained_options

ARCHITECTURES: dict[str, type[nn.Module]] = {
    kind.__name__: kind
    for kind in (
        *(WideResNet, DeepMindWideResNet, ResNet18, PreActResNet18, MobileNet),
        *(LeNet, SmallCNN, CifarCNN, SpeedNet),
    )
}
ZOOS: dict[str, type[Zoo]] = dict(
    timm=Timm, torchvision=Torchvision, hf=HuggingFace, robustbench=RobustBench
)
ZOO_NAMES = ", ".join(f"{zoo}:NAME" for zoo in ZOOS)
# The arguments of our architectures that no key and no shape shows, with their values.
UNSHOWN = {"activation": ACTIVATIONS, "activated_shortcut": (False, True)}
FACTORY = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")


@dataclass(frozen=True)
class Blueprint:
    """`make(**args)` builds the network.

    Attributes:
        typed: The arguments that the user gave, which are never resized or asked for.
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

    @classmethod
    def named(cls, text: str) -> Self:
        """A name, then any arguments after commas.

        >>> Blueprint.named("PreActResNet18,activated_shortcut=true").args
        {'activated_shortcut': True}
        """
        name, *arguments = (part.strip() for part in re.split(r",(?=\s*\w+\s*=)", text))
        zoo, _, zoo_name = name.partition(":")
        typed = dict(map(_argument, arguments))
        args: dict[str, Any] = {"name": zoo_name} if zoo in ZOOS else {}
        if zoo == "torchvision":
            args["options"] = pretrained_options(zoo_name)
        return cls(ZOOS.get(zoo) or _find_factory(name), args, frozenset(typed)).changed(**typed)

    @property
    def is_ours(self) -> bool:
        return self.make in ARCHITECTURES.values()

    @property
    def typed_args(self) -> dict[str, Any]:
        return {name: self.value(name) for name in sorted(self.typed)}

    def takes(self, name: str) -> bool:
        return name in inspect.signature(self.make).parameters

    def value(self, name: str) -> Any:
        """An argument as it stands, or its default. A zoo's own arguments are in `options`."""
        if self.takes(name):
            return self.args.get(name, inspect.signature(self.make).parameters[name].default)
        return self.args.get(name, (self.args.get("options") or {}).get(name))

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
            keep_init_args(network, self.args)
        if self.head is not None:
            replace_head(network, self.head)
        return network


def _find_factory(name: str) -> Callable[..., nn.Module]:
    if kind := ARCHITECTURES.get(re.sub(r"^sdf_at\.models[.:]", "", name)):
        return kind
    if not FACTORY.fullmatch(name):
        raise InputError(
            f"the architecture {name!r} is not {ZOO_NAMES}, package.module:factory or one of "
            f"{', '.join(ARCHITECTURES)}."
        )
    try:
        factory = pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{name} cannot be imported: {error}.") from error
    if not callable(factory):
        raise InputError(f"{name} is not a function or a class.")
    return factory


def _argument(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), yaml.safe_load(value)
    except yaml.YAMLError as error:
        raise InputError(f"the architecture's argument {text!r} cannot be read.") from error
