"""Small models with known answers, and ways to run and break a training run."""

import contextlib
import http.server
import json
import os
import threading
from pathlib import Path

import pytest
import torch
from lightning import Callback
from safetensors.torch import load_file
from torch import nn

from sdf_at.cli import main
from sdf_at.report import read_metrics, read_results

ROOT = Path(__file__).parents[1]
TINY_CONFIG = str(ROOT / "tests" / "tiny.yaml")


def linear(inputs, classes, seed=0):
    """Its boundaries pass near the middle of the unit box."""
    generator = torch.Generator().manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), nn.Linear(inputs, classes))
    with torch.no_grad():
        model[1].weight.copy_(torch.randn(classes, inputs, generator=generator))
        model[1].bias.copy_(-0.5 * model[1].weight.sum(1))
    return model


def closed_form(model, images, norm, bounds=(0.0, 1.0)):
    """A linear model's least distances: for each rival, bisect on λ in clip(x + λd)."""
    weight, bias = model[1].weight.detach().double(), model[1].bias.detach().double()
    if len(weight) == 1:
        weight, bias = torch.cat([0 * weight, weight]), torch.cat([0 * bias, bias])
    points = images.flatten(1).double()
    labels = (points @ weight.T + bias).argmax(1)
    normals, offsets = weight - weight[labels, None], bias - bias[labels, None]
    directions = normals if norm == "l2" else normals.sign()
    low, high = torch.zeros_like(offsets), torch.full_like(offsets, 1e6)
    for _ in range(70):
        middle = (low + high) / 2
        moved = (points[:, None] + middle[..., None] * directions).clamp(*bounds)
        crossed = (moved * normals).sum(2) + offsets > 0
        low, high = middle.where(~crossed, low), middle.where(crossed, high)
    lengths = (moved - points[:, None]).norm(2 if norm == "l2" else torch.inf, dim=2)
    return lengths.where(high < 1e6, torch.inf).amin(1).float()


def small_cnn(classes=5, channels=1, seed=0):
    """Has batch norm and dropout, is left in train mode, and spreads noise over its classes."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Conv2d(channels, 8, 3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Dropout(0.3),
        nn.AdaptiveAvgPool2d(4),
        nn.Flatten(),
        nn.Linear(128, classes),
    )
    with torch.no_grad():
        model[-1].weight *= 20
        model[-1].bias -= model.eval()(torch.rand(64, channels, 8, 8)).mean(0)
    return model.train()


class Function(nn.Module):
    """A module made of a function, for models that misbehave."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, images):
        return self.function(images)


def classify(model, images):
    with torch.no_grad():
        return model.eval()(images).argmax(1)


def train(folder, *flags, status=0):
    command = ["train", "--config", TINY_CONFIG, "--output", folder, *flags]
    assert main(list(map(str, command))) == status
    return folder


def weights_of(folder):
    return load_file(folder / "model.safetensors")


def same_weights(one, other):
    return one.keys() == other.keys() and all(torch.equal(one[key], other[key]) for key in one)


class CrashError(Exception):
    pass


class Sabotage(Callback):
    """Does what the SABOTAGE variable says, such as `crash 5`, in mid-step. A config keeps this
    callback, so it is armed from outside."""

    def on_before_backward(self, trainer, pl_module, loss):
        action, _, step = os.environ.get("SABOTAGE", "").partition(" ")
        if not step or trainer.global_step != int(step):
            return
        if action == "crash":
            raise CrashError
        if action == "nan" and trainer.global_rank == trainer.world_size - 1:
            next(pl_module.parameters()).data.fill_(torch.nan)
        if action.isdecimal():
            os.kill(os.getpid(), int(action))


SABOTAGE = "--trainer.callbacks+=" + json.dumps({"class_path": "tests.helpers.Sabotage"})


def series(folder, key):
    return [
        (int(row["step"]), float(row[key]))
        for row in read_metrics(folder / "metrics.csv")
        if row[key]
    ]


def said_by(run):
    results = read_results(run)
    return [*results.failures, *results.warnings]


def figures_of(run):
    """Those after the adversarial phase and before it, as text, in which NaN equals NaN."""
    results = read_results(run)
    return [repr([(m, m.outcomes) for m in one.metrics]) for one in (results, results.before)]


def checkpoint(folder, name="last"):
    return torch.load(folder / f"{name}.ckpt", weights_only=True)


def resume(path, *flags):
    assert main(["train", "--resume", str(path), *map(str, flags)]) == 0


def crash(folder, monkeypatch, step, *flags):
    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setenv("SABOTAGE", f"crash {step}")
        train(folder, SABOTAGE, *flags)
    return folder


@contextlib.contextmanager
def serving(answer):
    """A server on loopback. `answer(path, body)` gives each request's status and content."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def respond(self):
            status, content = answer(
                self.path, self.rfile.read(int(self.headers["Content-Length"] or 0))
            )
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_HEAD = do_POST = do_PUT = respond

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
