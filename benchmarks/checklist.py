"""The alarms that a default evaluation raises on real networks, and the checklist's share of it."""

import pkgutil
from pathlib import Path

import torch

import sdf_at
from benchmarks import subjects
from benchmarks.referee import Counted
from sdf_at import ThreatModel
from sdf_at.evaluation import Batch, CleanAccuracy
from sdf_at.models import load_model

# Those that they were trained or verified for. The others get the paper's seven radii.
THREATS = {
    "mnist-mlp-256x2": "linf:0.035",
    "mnist-convsmall-pgd": "linf:0.1",
    "mnist-convsmall-diffai": "linf:0.1",
    "mnist-kw-linf0.1": "linf:0.1",
    "mnist-cnn-a-adv": "linf:0.3",
    "mnist-lenet-pgd-linf": "linf:0.3",
    "mnist-smallcnn-trades-linf": "linf:0.3",
}
BATCH = 100  # The command's default.


def main() -> None:
    parser = subjects.parser_for(__doc__)
    parser.add_argument("--mnist", type=Path, required=True)
    parser.add_argument("--images", type=int, default=200, help="images that get the checklist")
    parser.add_argument("--attacked", type=int, default=200, help="images that get the attacks")
    parser.add_argument("--suites", nargs="+", default=["sdf", "auto"])
    parser.add_argument("names", nargs="*", default=subjects.OUTSIDE, help="or module:factory")
    options = parser.parse_args()
    for name in options.names:
        if name in subjects.OUTSIDE:
            network = subjects.load(name, options.models)
        else:
            network = pkgutil.resolve_name(name)() if ":" in name else load_model(name)
        dataset, threat = subjects.dataset_of(name), THREATS.get(name)
        root = options.mnist if dataset == "mnist" else options.data
        images, labels = subjects.images_at(dataset, root, torch.arange(options.images))
        checklist = CleanAccuracy(10, ThreatModel.parse(threat or "l2:0.5"))
        alone, whole = Counted(network), Counted(network)
        batches = map(Batch, images.split(BATCH), labels.split(BATCH))
        checks = checklist.summarize([checklist.run_on(alone, one) for one in batches]).checks
        results = sdf_at.evaluate(
            whole, images, labels, samples=options.attacked, threat=threat, suite=options.suites,
            progress=False,
        ).results  # fmt: skip
        own = (alone.forwards + alone.backwards) / options.images
        total = (whole.forwards + whole.backwards) / options.attacked
        print(f"{name}: {own:.1f} of {total:.0f} passes an image, {own / total:.1%}", flush=True)
        for alarm in dict.fromkeys(check.alarm for check in checks + results.checks if check.alarm):
            print(f"  {alarm}", flush=True)


if __name__ == "__main__":
    main()
