"""The callback that runs the adversary: its context, its ramp, its steps and its state."""

import io
import warnings
from dataclasses import asdict
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, distributed

from sdf_at._core.counting import CountedModel
from sdf_at._core.errors import InputError
from sdf_at._core.model_access import frozen
from sdf_at._core.records import sha256_of
from sdf_at.attacks import Problem, is_fooled_within
from sdf_at.training.adaptive_steps import AdaptiveSteps, has_collapsed
from sdf_at.training.adversaries.base import Adversary, Examples
from sdf_at.training.context import Context
from sdf_at.training.indices import TrainingIndices
from sdf_at.training.method_state import MethodState

_STEPS_BETWEEN_CHECKS, _CHECKED_IMAGES, _LEAST_STRONGER_STEPS = 25, 96, 10
_PARTS = ("adversary", "objective")


class PaceAdversary(Callback):
    """Every process decides from counts that are summed over all, so they all decide alike."""

    def __init__(self) -> None:
        self._indices, self.context = TrainingIndices(), Context()
        self._module: Any = None
        self._states: dict[str, MethodState] = {}
        self._adaptive: AdaptiveSteps | None = None
        self._good_weights: dict[str, Tensor] = {}
        self._scale, self._is_own_method = 1.0, False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._module = module = pl_module
        parts = {name: getattr(module, name) for name in _PARTS}
        for part in parts.values():
            if isinstance(part.context, Context):  # A user's class may use the name otherwise.
                part.context = self.context
        self._states = {name: MethodState(part) for name, part in parts.items()}
        self._is_own_method = any(
            not type(p).__module__.startswith("sdf_at.") for p in parts.values()
        )
        if self._module.adaptive_steps:
            self._adaptive = AdaptiveSteps(parts["adversary"].first_steps)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._indices.release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._indices.release()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._good_weights = {}  # No checkpoint holds them, and a resume must end alike.
        if self._is_own_method:
            self._indices.watch(trainer)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        module, context, batches = self._module, self.context, trainer.num_training_batches
        name, phase, done = module.place_in_phase()
        context.progress = 0.0 if name == "clean" else (done + batch_idx / batches) / phase.epochs
        end_of_step = (done + (batch_idx + 1) / batches) / max(phase.epochs, 1)
        self._scale = min(end_of_step / module.ramp, 1.0) if module.ramp else 1.0
        if self._is_own_method:
            indices = self._indices.of(batch)
            context.known_indices = None if indices is None else indices.to(pl_module.device)
            context.dataset_size = self._indices.count

    def examples(self, images: Tensor, classes: Tensor, batch_idx: int) -> Examples:
        """The batch's training examples, at this step's radius and number of steps."""
        module, adaptive = self._module, self._adaptive
        adversary: Adversary = module.adversary
        if module.ramp:
            self.context.logged["adversary/ramp"] = self._scale
        if adaptive is None:
            return adversary.at_scale(self._scale, module.model, images, classes)
        self.context.logged["adversary/steps"] = adaptive.steps
        adversary = adversary.with_steps(adaptive.steps)
        examples = adversary.at_scale(self._scale, module.model, images, classes)
        if batch_idx % (_STEPS_BETWEEN_CHECKS * module.trainer.accumulate_grad_batches):
            return examples
        counted = self._check(adversary, adaptive, images, examples.images, classes)
        return examples._replace(
            forwards=examples.forwards + counted.forwards / len(images),
            backwards=examples.backwards + counted.backwards / len(images),
        )

    def _check(
        self,
        adversary: Adversary,
        adaptive: AdaptiveSteps,
        images: Tensor,
        examples: Tensor,
        classes: Tensor,
    ) -> CountedModel:
        """Compare the adversary with a longer attack at the same radius, on a few images."""
        module, trainer = self._module, self._module.trainer
        few, counted = slice(-(-_CHECKED_IMAGES // trainer.world_size)), CountedModel(module.model)
        radius = adversary.reach or (module.threat and module.threat.radius)
        if not radius:
            raise InputError("adaptive_steps needs a radius: give a threat model, or a cap.")
        steps = max(_LEAST_STRONGER_STEPS, 2 * adaptive.steps)
        with frozen(module.model), torch.compiler.set_stance("force_eager"):
            problem = Problem.of(counted, images[few], classes[few], adversary.norm)
            weak = counted(examples[few]).argmax(1) != classes[few]
            strong = is_fooled_within(problem, self._scale * radius, steps)
        sums = torch.stack([weak, strong, torch.ones_like(weak)]).sum(1)
        by_adversary, by_stronger, count = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        before = adaptive.steps
        adaptive.update(by_adversary, by_stronger, module.adaptive_steps)
        said = f"The adversary fell behind a stronger attack, and now takes {adaptive.steps} steps."
        if not has_collapsed(by_adversary, by_stronger, count):
            self._good_weights = {k: v.clone() for k, v in module.model.state_dict().items()}
        elif self._good_weights and adaptive.steps > before:
            module.model.load_state_dict(self._good_weights)
            torch.clear_autocast_cache()
            said += " Training goes on from the weights of the last check that it passed."
        if adaptive.steps > before:
            module.print(said)
        return counted

    def state_dict(self) -> dict[str, Any]:
        own = {name: state.save() for name, state in self._states.items()}
        adaptive = self._adaptive and asdict(self._adaptive)
        if not (adaptive or any(own.values())):
            return {}
        kinds = {name: type(getattr(self._module, name)).__qualname__ for name in _PARTS}
        return {"adaptive": adaptive, "kinds": kinds, "ranks": _of_each_rank(own)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (module := self._module) is None:
            return
        ranks, trainer = state_dict["ranks"], module.trainer
        if len(ranks) not in (1, trainer.world_size):
            warnings.warn(
                "The number of processes has changed, and each had an adversary or objective with "
                "a state of its own. All go on from the first one's.",
                stacklevel=1,
            )
        own = ranks[trainer.global_rank if len(ranks) == trainer.world_size else 0]
        for name, state in self._states.items():
            if state_dict["kinds"][name] == type(getattr(module, name)).__qualname__:
                state.load(own[name], trainer.strategy.root_device)
        if self._adaptive and state_dict["adaptive"]:
            stored = AdaptiveSteps(**state_dict["adaptive"])
            stored.steps = max(min(stored.steps, module.adaptive_steps), self._adaptive.steps)
            self._adaptive = stored


def _of_each_rank(own: dict[str, Any]) -> list[dict[str, Any]]:
    """Each process's state, or just one where they are all the same."""
    if not distributed.is_initialized() or not any(own.values()):
        return [own]
    torch.save(own, content := io.BytesIO())
    gathered: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(
        gathered, sha256_of([torch.frombuffer(content.getbuffer(), dtype=torch.uint8)])
    )
    if len(set(gathered)) == 1:
        return [own]
    distributed.all_gather_object(gathered, content.getvalue())
    return [torch.load(io.BytesIO(one), "cpu", weights_only=True) for one in gathered]
