"""What the budgeted attack costs in time and memory, against a model's passes or a peer's run."""

import time
from functools import partial

import torch
from torch import Tensor, nn

from benchmarks import peers, resources, subjects
from sdf_at.attacks import superdeepfool
from sdf_at.models import WideResNet
from sdf_at.runs import keep_freed_memory

_BATCH, _IN_TURNS = 128, 64


class Stopwatch(nn.Module):
    """Adds up the time inside a model, from each pass's first operation to its last."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.seconds = model, 0.0

    def forward(self, images: Tensor) -> Tensor:
        self._start()
        logits: Tensor = self.model(images)
        self._stop()
        if logits.requires_grad:
            logits.register_hook(self._start)
            images.register_hook(self._stop)
        return logits

    def _start(self, gradient: Tensor | None = None) -> None:
        self.seconds -= time.perf_counter()

    def _stop(self, gradient: Tensor | None = None) -> None:
        self.seconds += time.perf_counter()


def one_pass(model: nn.Module, images: Tensor) -> None:
    images = images.clone().requires_grad_()
    torch.autograd.grad(model(images).sum(), images)


def report_time(model: nn.Module, images: Tensor) -> None:
    superdeepfool(model, images[:_BATCH], budget=2)  # Kernels are set up on first use.
    watch = Stopwatch(model)
    total = resources.seconds_of(partial(superdeepfool, watch, images[:_BATCH], budget=10))
    print(f"{watch.seconds / total:.1%} of {total:.1f} s is inside the model")
    attack = partial(superdeepfool, model, budget=10)
    few, many = (resources.seconds_of(partial(attack, part)) for part in (images[:_BATCH], images))
    print(f"Ten times the images take {many / few:.1f} times as long")


def report_turns(model: nn.Module, images: Tensor, labels: Tensor) -> None:
    """Short runs take turns, because a machine's speed drifts from one minute to the next."""
    images, labels = subjects.correct_only(model, images[:_IN_TURNS], labels[:_IN_TURNS])
    for name, peer, budget in (("SDF", peers.sdf, 10), ("FMN-100", peers.fmn(100), 20)):
        ratios = sorted(
            resources.seconds_of(partial(peer, model, images.clone(), labels))
            / resources.seconds_of(partial(superdeepfool, model, images, labels, budget=budget))
            for _ in range(3)
        )
        print(f"{name} over budget {budget}:", ", ".join(f"{ratio:.2f}" for ratio in ratios))


def report_memory(model: nn.Module, images: Tensor) -> None:
    wide = WideResNet(10, 2, classes=1000).eval().requires_grad_(False)
    batch = images[:_BATCH]
    superdeepfool(model, batch, budget=2)  # Kernels are set up once, and stay.
    for label, subject, budgets in (("10", model, (10, 20, 100, None)), ("1,000", wide, (20,))):
        subject.to(memory_format=torch.channels_last)
        one_pass(subject, batch)
        base = resources.peak_megabytes(partial(one_pass, subject, batch))
        for budget in budgets:
            peak = resources.peak_megabytes(partial(superdeepfool, subject, batch, budget=budget))
            print(f"{label} classes, budget {budget}: {peak / base:.2f} x one pass, {base:.0f} MB")
    few, many = (
        resources.peak_megabytes(partial(superdeepfool, model, part, budget=3))
        for part in (batch, images)
    )
    results = (images.nbytes - batch.nbytes) / 2**20
    print(f"Ten times the images add {many - few:.1f} MB; their results take {results:.1f} MB")


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("what", choices=["time", "turns", "memory"])
    parser.add_argument("--model", default=subjects.SHIPPED, help="or a name in --models")
    options = parser.parse_args()
    (resources.return_freed_memory if options.what == "memory" else keep_freed_memory)()
    images, labels = subjects.cifar(options.data, 10 * _BATCH)
    model = subjects.load(options.model, options.models)
    print(subjects.hardware())
    if options.what == "time":
        report_time(model, images)
    elif options.what == "turns":
        report_turns(model, images, labels)
    else:
        report_memory(model, images)


if __name__ == "__main__":
    main()
