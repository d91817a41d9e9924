"""What each of two processes runs for test_ddp.py. One launch serves all, as imports are slow."""

import contextlib
import io
import json
import os
import sys
from pathlib import Path

import torch
from lightning import Callback, LightningDataModule, Trainer
from torch.utils.data import DataLoader, IterableDataset

from sdf_at.cli import main
from sdf_at.training import Adversary
from sdf_at.training.callbacks import AutoAttackCallback, CurvatureCallback, MinimumNormCallback
from tests.experiment.interruptions import CLOSING, watching_parts
from tests.helpers import SABOTAGE, TINY_CONFIG, CrashError
from tests.training.callbacks.test_callbacks import UsersModule, loader

# With no dropout and statistics over the whole batch, the number of processes cannot matter.
EXACT = ["--model.network.dropout=0", "--model.clean.epochs=1", "--model.adversarial.epochs=1"]
EXACT += ["--data.train_samples=32", "--model.adversary.budget=1"]


class Uneven(Adversary):
    """Takes 1 gradient on the first process and 20 on the second."""

    def perturb(self, model, images, labels):
        images = images.clone().requires_grad_()
        for _ in range(1 + 19 * torch.distributed.get_rank()):
            (gradient,) = torch.autograd.grad(model(images).square().sum(), images)
        return 0.01 * gradient.sign()


class SaveEachRank(Callback):
    def __init__(self, prefix: str):
        self.prefix = prefix

    def on_train_end(self, trainer, pl_module):
        weights = {name: weight.detach() for name, weight in pl_module.named_parameters()}
        torch.save(weights, f"{self.prefix}-{trainer.global_rank}.pt")


class Diagonal(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(64, 10, bias=False))
        torch.nn.init.eye_(self[1].weight)


class Spare(torch.nn.Module):
    """Has a weight that it never uses, as DINOv2 has."""

    def __init__(self):
        super().__init__()
        self.used, self.unused = torch.nn.Linear(64, 10), torch.nn.Linear(4, 4)

    def forward(self, images):
        return self.used(images.flatten(1))


class Stream(IterableDataset):
    """`Diagonal` is robustly right on all of it or, with a shift, on none."""

    def __init__(self, count, shift=0):
        self.count, self.shift = count, shift

    def __iter__(self):
        for row in range(self.count):
            yield torch.eye(64)[row % 10].view(1, 8, 8), (row + self.shift) % 10


class Streams(LightningDataModule):
    num_classes = 10

    def __init__(self, sharing: str):
        super().__init__()
        self.sharing = sharing

    def train_dataloader(self):
        more = 10 * self.trainer.global_rank if self.sharing == "uneven" else 0
        return DataLoader(Stream(20 + more), 10)

    def val_dataloader(self):
        shift = self.trainer.global_rank if self.sharing == "shards" else 0
        return DataLoader(Stream(20, shift), 10)


def counts(samples):
    callbacks = [
        MinimumNormCallback(samples, batch_size=2),
        AutoAttackCallback(samples, suite="sdf", epsilons=[0.1]),
        CurvatureCallback(samples),
    ]
    nodes = int(os.environ.get("WORLD_SIZE", 1))
    trainer = Trainer(
        accelerator="cpu",
        num_nodes=nodes,
        strategy="ddp" if nodes > 1 else "auto",
        logger=False,
        callbacks=callbacks,
    )
    return trainer.validate(UsersModule(), loader(), verbose=False)[0]


def crash():
    raise CrashError


def run(root):
    def train(name, *flags):
        return main(
            [
                "train",
                "--config",
                TINY_CONFIG,
                "--trainer.num_nodes=2",
                "--output",
                str(root / name),
                *flags,
            ]
        )

    notes = {"counts": {samples: counts(samples) for samples in (7, 1)}, "whole": train("whole")}
    for step in (6, 10, 14):
        os.environ["SABOTAGE"] = f"crash {step}"
        with contextlib.suppress(CrashError):
            train(f"crash-{step}", SABOTAGE)
        torch.distributed.barrier()
        del os.environ["SABOTAGE"]
        main(["train", "--resume", str(root / f"crash-{step}")])
    for sync in ("true", "false"):
        saving = {
            "class_path": f"{__spec__.name}.SaveEachRank",
            "init_args": {"prefix": f"{root}/sync-{sync}"},
        }
        flags = [
            f"--model.adversary={__spec__.name}.Uneven",
            f"--trainer.callbacks+={json.dumps(saving)}",
        ]
        train(
            f"uneven-{sync}",
            *flags,
            "--model.objective=Trades",
            "--model.awp=0.01",
            f"--trainer.sync_batchnorm={sync}",
        )
    train("exact", *EXACT, "--trainer.sync_batchnorm=true")
    closing = [*CLOSING, "--callbacks.autoattack_l2.samples=7"]
    train("closing-whole", *closing)
    # Each process is about to start its second AutoAttack part.
    with (
        watching_parts(1, crash) as finished,
        contextlib.suppress(CrashError),
    ):
        train("closing", *closing)
    torch.distributed.barrier()
    with watching_parts() as redone:
        main(["train", "--resume", str(root / "closing")])
    notes["closing"] = [len(finished), len(redone)]
    for sharing in ("shards", "same", "uneven"):
        data = {"class_path": f"{__spec__.name}.Streams", "init_args": {"sharing": sharing}}
        flags = [f"--data={json.dumps(data)}", f"--model.network={__spec__.name}.Diagonal"]
        flags += ["--model.clean.learning_rate=1e-9", "--model.adversarial.learning_rate=1e-9"]
        flags += ["--callbacks.minimum_norm={samples: 100, epsilon: 0.1}"]
        notes[sharing] = train(sharing, *flags, "--trainer.limit_test_batches=1.0")
    notes["spare"] = train("spare", f"--model.network={__spec__.name}.Spare")
    with contextlib.redirect_stdout(io.StringIO()) as said:
        notes["dry"] = train("dry", "--dry_run=true", *closing)
    notes["dry said"] = said.getvalue()
    os.environ["SABOTAGE"] = "nan 5"
    notes["nan"] = train("nan", SABOTAGE)
    (root / f"notes-{torch.distributed.get_rank()}.json").write_text(json.dumps(notes))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
