"""Put a model in train mode, but for the parts that its user has frozen."""

from lightning import Callback, LightningModule, Trainer
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from sdf_at._core.model_access import modes_of, set_modes


def frozen_parts(model: nn.Module) -> set[nn.Module]:
    """Those in eval mode with no weight to train, and batch norms that alone are in eval mode."""
    found: set[nn.Module] = set()
    for parent in model.modules():
        for part in parent.children():
            weights = list(part.parameters())
            is_fixed = bool(weights) and not any(weight.requires_grad for weight in weights)
            is_singled_out = isinstance(part, _BatchNorm) and getattr(parent, "training", False)
            if not getattr(part, "training", True) and (is_fixed or is_singled_out):
                found.update(part.modules())
    return found


def train_unless_frozen(model: nn.Module, frozen: set[nn.Module]) -> None:
    set_modes(model, {part: part not in frozen for part in modes_of(model)})


class KeepModes(Callback):
    """`frozen` holds the parts that were frozen when the module was made."""

    def __init__(self, frozen: set[nn.Module]) -> None:
        self._frozen, self._has_validated = frozen, False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        wholes = (
            pl_module,
            pl_module.get_submodule("model"),
            pl_module.get_submodule("model.network"),
        )
        if not all(getattr(one, "training", True) for one in wholes):  # Left so after a look at it.
            train_unless_frozen(pl_module, self._frozen | frozen_parts(pl_module))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._has_validated = True

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int
    ) -> None:
        """After validation Lightning restores only the flags, and a LoRA layer needs the call."""
        if self._has_validated:
            set_modes(pl_module, modes_of(pl_module))
            self._has_validated = False
