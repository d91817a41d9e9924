"""What the budgeted attack costs in time and memory, against a model's passes or a peer's run."""

import math
import statistics
import time
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from benchmarks import peers, resources, subjects
from benchmarks.referee import Attack, Score, judge
from sdf_at.attacks import superdeepfool
from sdf_at.models import WideResNet
from sdf_at.runs import keep_freed_memory
from sdf_at.training import SuperDeepFool

_BATCH, _TURNS = 128, 3
# Pixels a side, classes, images, and the network's width.
_SHAPES = (
    *((32, classes, count, 8) for classes in (10, 1000) for count in (1, 256)),
    *((32, 10, count, 256) for count in (1, 256)),
    *((224, 1000, count, width) for count in (1, 16) for width in (8, 64)),
)

Subject = tuple[nn.Module, Tensor, Tensor]  # a model, images, and labels or targets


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


def compare(ours: Attack, theirs: dict[str, Attack], subject: Subject, targeted: bool) -> str:
    """Short runs take turns, because a machine's speed drifts from one minute to the next."""
    attacks = {"ours": ours, **theirs}
    scores: dict[str, list[Score]] = {name: [] for name in attacks}
    for _ in range(_TURNS):
        for name, attack in attacks.items():
            scores[name].append(judge(attack, *subject, norm="l2", targeted=targeted))
    seconds = {name: statistics.median(one.seconds for one in scores[name]) for name in attacks}
    own, lines = scores["ours"][0], []
    for name in theirs:
        peer = scores[name][0]
        distances = torch.tensor([own.distances, peer.distances])
        failures = distances.isinf().sum(1).tolist()
        means = distances[:, distances.isfinite().all(0)].mean(1)
        passes = (peer.forwards + peer.backwards) / (own.forwards + own.backwards)
        lines.append(
            f"  {name}: {seconds[name] / seconds['ours']:.2f} times our time, {passes:.2f} times "
            f"our passes; our mean distance is {means[0] / means[1]:.3f} of its; "
            f"we fail on {failures[0]}, and it on {failures[1]}"
        )
    return "\n".join(lines)


def budgeted(budget: int, goal: str = "labels") -> Attack:
    return lambda model, images, classes: (
        superdeepfool(model, images, budget=budget, **{goal: classes}).adversarial
    )


def report_turns(model: nn.Module, images: Tensor, labels: Tensor) -> None:
    subject, adversary = (model, images, labels), SuperDeepFool(cap=None)
    unsearched = {"SDF, no search": partial(peers.sdf, steps=6, search_iter=0)}
    hundred = {"DDN": peers.ddn(100), "FMN": peers.fmn(100), "ALMA": peers.alma(100)}
    for title, ours, theirs in (
        ("The default adversary", lambda *given: adversary(*given).images, unsearched),
        ("Budget 10", budgeted(10), {"SDF": peers.sdf}),
        ("Budget 20", budgeted(20), hundred),
    ):
        print(title, compare(ours, theirs, subject, targeted=False), sep="\n", flush=True)
    targets = (labels + 1 + torch.arange(len(labels)) % 9) % 10
    ddn = {"DDN": peers.ddn(100, targeted=True)}
    found = compare(budgeted(30, "targets"), ddn, (model, images, targets), targeted=True)
    print("Targeted budget 30", found, sep="\n")


def report_shapes() -> None:
    """Networks with random weights, so only the times say anything. DDN makes as many steps."""
    for size, classes, count, width in _SHAPES:
        torch.manual_seed(0)
        channels = [3, *[width] * round(math.log2(size / 4))]
        layers = [
            layer
            for pair in pairwise(channels)
            for layer in (nn.Conv2d(*pair, 3, 2, 1), nn.BatchNorm2d(pair[1]), nn.ReLU())
        ]
        model = nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(classes))
        images = torch.rand(count, 3, size, size)
        with torch.no_grad():
            labels = model.eval()(images).argmax(1)
        model.requires_grad_(False).to(memory_format=torch.channels_last)
        found = compare(
            budgeted(20), {"DDN, 20 steps": peers.ddn(20)}, (model, images, labels), False
        )
        print(f"{size} pixels, {classes} classes, {count} images, width {width}", found, sep="\n")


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
    parser.add_argument("what", choices=["time", "turns", "shapes", "memory"])
    parser.add_argument("--model", default=subjects.SHIPPED, help="or a name in --models")
    parser.add_argument("--images", type=int, default=64, help="how many take turns")
    options = parser.parse_args()
    (resources.return_freed_memory if options.what == "memory" else keep_freed_memory)()
    images, labels = subjects.cifar(options.data, 10 * _BATCH)
    model = subjects.load(options.model, options.models)
    print(subjects.hardware())
    if options.what == "time":
        report_time(model, images)
    elif options.what == "turns":
        correct = subjects.correct_only(
            model, *(one[: 2 * options.images] for one in (images, labels))
        )
        report_turns(model, *(one[: options.images] for one in correct))
    elif options.what == "shapes":
        report_shapes()
    else:
        report_memory(model, images)


if __name__ == "__main__":
    main()
