"""The callback that runs the adversary: its context, its ramp, its steps and its state.

With several threat models, each has an adversary with steps of its own, and they take turns.
"""

import io
import warnings
from dataclasses import asdict, dataclass, field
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
from sdf_at.training.threat_turns import ThreatTurns

_STEPS_BETWEEN_CHECKS, _CHECKED_IMAGES, _LEAST_STRONGER_STEPS = 25, 96, 10


@dataclass
class _Paced:
    """One threat model's steps. `good_weights` are those of the last check that it passed."""

    adaptive: AdaptiveSteps | None
    is_check_due: bool = False
    good_weights: dict[str, Tensor] = field(default_factory=dict)


class PaceAdversary(Callback):
    """Every process decides from counts that are summed over all, so they all decide alike."""

    def __init__(self) -> None:
        self._indices, self.context = TrainingIndices(), Context()
        self._module: Any = None
        self._states: dict[str, MethodState] = {}
        self._paced: list[_Paced] = []
        self._turns, self._turn = ThreatTurns.among(1), 0
        self._counts: Tensor | None = None  # Examples wrong and seen, by turn, in this process.
        self._scale, self._is_own_method = 1.0, False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._module = module = pl_module
        parts = self._parts()
        for part in parts.values():
            if isinstance(part.context, Context):  # A user's class may use the name otherwise.
                part.context = self.context
        self._states = {name: MethodState(part) for name, part in parts.items()}
        self._is_own_method = any(
            not type(p).__module__.startswith("sdf_at.") for p in parts.values()
        )
        self._paced = [
            _Paced(AdaptiveSteps(one.first_steps) if module.adaptive_steps else None)
            for one in self._module.threat_adversaries
        ]
        self._turns, self._counts = ThreatTurns.among(len(self._paced)), None

    def _parts(self) -> dict[str, Any]:
        """By the names that their states are stored under."""
        first, *others = self._module.threat_adversaries
        further = {f"adversary in {one.norm}": one for one in others}
        return {"adversary": first, **further, "objective": self._module.objective}

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._indices.release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._indices.release()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for paced in self._paced:
            paced.good_weights = {}  # No checkpoint holds them, and a resume must end alike.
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

    def take_turn(self, batch_idx: int) -> Adversary:
        """The adversary of this batch's threat model."""
        if self._begins_a_period(batch_idx):
            for paced in self._paced:
                paced.is_check_due = True
        self._turn, adversaries = self._turns.take(), self._module.threat_adversaries
        if len(adversaries) > 1:
            for one, share in zip(adversaries, self._turns.shares, strict=True):
                self.context.logged[f"adversary/{one.norm}/share"] = share
        adversary: Adversary = adversaries[self._turn]
        return adversary

    def metric_keys(self, name: str) -> list[str]:
        """For a figure of this turn's adversary alone. The plain key is the first adversary's."""
        adversaries = self._module.threat_adversaries
        own = [f"adversary/{adversaries[self._turn].norm}/{name}"] * (len(adversaries) > 1)
        return own + [f"adversary/{name}"] * (self._turn == 0)

    def count_errors(self, logits: Tensor, classes: Tensor, batch_idx: int) -> None:
        """The counts stay on the device until the period or the epoch ends."""
        if len(self._paced) == 1:
            return
        wrong = logits.argmax(1) != classes
        if self._counts is None:
            self._counts = classes.new_zeros(2, len(self._paced))
        self._counts[0, self._turn].add_(wrong.sum())
        self._counts[1, self._turn].add_(len(wrong))
        self.context.logged[self.metric_keys("error")[0]] = wrong.float().mean()
        trainer = self._module.trainer
        is_last = trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        if is_last or self._begins_a_period(batch_idx + 1):
            self._turns.update(*trainer.strategy.reduce(self._counts, reduce_op="sum").tolist())
            self._counts = None

    def _begins_a_period(self, batch_idx: int) -> bool:
        steps = _STEPS_BETWEEN_CHECKS * self._module.trainer.accumulate_grad_batches
        return not batch_idx % steps

    def examples(self, adversary: Adversary, images: Tensor, classes: Tensor) -> Examples:
        """The batch's training examples, at this step's radius and number of steps."""
        module, paced = self._module, self._paced[self._turn]
        adaptive = paced.adaptive
        if module.ramp:
            self.context.logged["adversary/ramp"] = self._scale
        if adaptive is None:
            return adversary.at_scale(self._scale, module.model, images, classes)
        self.context.logged |= dict.fromkeys(self.metric_keys("steps"), adaptive.steps)
        adversary = adversary.with_steps(adaptive.steps).keeping_to(adversary.input_domain)
        examples = adversary.at_scale(self._scale, module.model, images, classes)
        if not paced.is_check_due:
            return examples
        paced.is_check_due = False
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
        module, trainer, paced = self._module, self._module.trainer, self._paced[self._turn]
        few, counted = slice(-(-_CHECKED_IMAGES // trainer.world_size)), CountedModel(module.model)
        radius = adversary.reach or (module.threats and module.threats[self._turn].radius)
        if not radius:
            raise InputError("adaptive_steps needs a radius: give a threat model, or a cap.")
        steps = max(_LEAST_STRONGER_STEPS, 2 * adaptive.steps)
        with frozen(module.model), torch.compiler.set_stance("force_eager"):
            problem = Problem.of(
                counted, images[few], classes[few], adversary.norm, domain=adversary.input_domain
            )
            weak = counted(examples[few]).argmax(1) != classes[few]
            strong = is_fooled_within(problem, self._scale * radius, steps)
        sums = torch.stack([weak, strong, torch.ones_like(weak)]).sum(1)
        by_adversary, by_stronger, count = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        before = adaptive.steps
        adaptive.update(by_adversary, by_stronger, module.adaptive_steps)
        name = "The adversary" + f" in {adversary.norm}" * (len(self._paced) > 1)
        said = f"{name} fell behind a stronger attack, and now takes {adaptive.steps} steps."
        if not has_collapsed(by_adversary, by_stronger, count):
            paced.good_weights = {k: v.clone() for k, v in module.model.state_dict().items()}
        elif paced.good_weights and adaptive.steps > before:
            module.model.load_state_dict(paced.good_weights)
            torch.clear_autocast_cache()
            said += " Training goes on from the weights of the last check that it passed."
        if adaptive.steps > before:
            module.print(said)
        return counted

    def state_dict(self) -> dict[str, Any]:
        own = {name: state.save() for name, state in self._states.items()}
        steps = [paced.adaptive and asdict(paced.adaptive) for paced in self._paced]
        if not (len(steps) > 1 or any(steps) or any(own.values())):
            return {}
        kinds = {name: type(part).__qualname__ for name, part in self._parts().items()}
        state = {"adaptive": steps[0], "kinds": kinds, "ranks": _of_each_rank(own)}
        return state | {"further_adaptive": steps[1:], "turns": asdict(self._turns)}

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
        for name, part in self._parts().items():
            if state_dict["kinds"].get(name) == type(part).__qualname__:
                self._states[name].load(own[name], trainer.strategy.root_device)
        steps = [state_dict["adaptive"]]
        if len(self._paced) > 1 and list(state_dict["kinds"]) == list(self._states):
            steps += state_dict["further_adaptive"]
            self._turns = ThreatTurns(**state_dict["turns"])
        for paced, values in zip(self._paced, steps, strict=False):
            if paced.adaptive and values:
                stored = AdaptiveSteps(**values)
                stored.steps = max(min(stored.steps, module.adaptive_steps), paced.adaptive.steps)
                paced.adaptive = stored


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
