"""What each of two processes runs for test_ddp.py. One launch serves all, as imports are slow."""

import contextlib
import json
import os
import sys
from pathlib import Path

import torch
from lightning import Callback, Trainer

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
    train("closing-whole", *CLOSING)
    # In the second turn, each process is about to start an AutoAttack part.
    with (
        watching_parts(torch.distributed.get_rank(), crash) as finished,
        contextlib.suppress(CrashError),
    ):
        train("closing", *CLOSING)
    torch.distributed.barrier()
    with watching_parts() as redone:
        main(["train", "--resume", str(root / "closing")])
    notes["closing"] = [len(finished), len(redone)]
    os.environ["SABOTAGE"] = "nan 5"
    notes["nan"] = train("nan", SABOTAGE)
    (root / f"notes-{torch.distributed.get_rank()}.json").write_text(json.dumps(notes))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
