import argparse
import glob
import importlib.util
import re
import shlex
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest
import timm
import torch
from PIL import Image

from sdf_at import ThreatModel
from sdf_at.cli import main
from sdf_at.models import Card, Classifier, WideResNet, write_safetensors
from sdf_at.report.charts import Chart
from sdf_at.training import Mma, SuperDeepFool
from sdf_at.training.context import Context
from tests.helpers import ROOT, linear

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ROOT / "docs" / "tutorials"
# A command with one of these needs a download, an account, several devices or hours.
TOO_BIG = re.compile(
    r"devices|train --dry_run|wandb|dashboard|--protocol|speedrun|DATA|MNIST|paper-"
)
SHORT_RUN = ["--model.adversarial.epochs=1", "--data.train_samples=16", "--data.batch_size=16"]
SHORT_RUN += ["--data.workers=0", "--wandb.mode=disabled", "--callbacks.curvature.samples=0"]
SHORT_RUN += ["--callbacks.minimum_norm.samples=2"]
SHORT_RUN += [f"--callbacks.autoattack_{norm}.samples=0" for norm in ("l2", "linf", "l1")]
REST_OF_MINE = """
class MyNetwork(torch.nn.Sequential):
    def __init__(self, classes: int = 10):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(3 * 32 * 32, classes))

def defended():
    model = MyNetwork()
    model.register_forward_pre_hook(lambda _, inputs: (255 * inputs[0]).round() / 255)
    return model

def attack(model, images, labels, threat):
    return images + threat.random_perturbation(images)
"""


def code_in(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def blocks(language):
    return [pytest.param(code, id=page.name) for page in PAGES for code in code_in(page, language)]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code, tiny_run, tmp_path, monkeypatch):
    shutil.copytree(tiny_run, tmp_path / "checkpoints" / "tour")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "example"})


@pytest.mark.parametrize("text", blocks("yaml"))
def test_config_examples_parse(text, tmp_path):
    (tmp_path / "example.yaml").write_text(text)
    assert main(["train", "--config", str(tmp_path / "example.yaml"), "--print_config"]) == 0


@pytest.fixture(scope="module")
def readers_files(tiny_run, tmp_path_factory):
    """What the commands' placeholders stand for, in miniature."""
    root, random = tmp_path_factory.mktemp("reader"), np.random.default_rng(0)
    for split, count in (("train", 4), ("test", 1)):
        for label in range(10):
            (folder := root / "DIR" / split / str(label)).mkdir(parents=True)
            for number in range(count):
                picture = Image.fromarray(random.integers(0, 256, (32, 32, 3), dtype=np.uint8))
                picture.save(folder / f"{label}-{number}.png")
    picture.save(root / "cat.png")
    network = WideResNet(10, 1, stem_stride=4, activation="silu")
    torch.save({"state_dict": network.state_dict()}, root / "best.pth")
    write_safetensors(Classifier(network, Card()), root / "MODEL")
    classes = [code for code in code_in(ROOT / "docs/extending.md", "python") if "\nclass " in code]
    (root / "mine.py").write_text("\n".join([*classes, REST_OF_MINE]))
    for name in ("tour", "paper-sdf", "sdf-seed0", "pgd-seed0"):
        shutil.copytree(tiny_run, root / "checkpoints" / name)
    for name, release in (("a", "03b34e4"), ("b", "fd3364a")):
        shutil.copytree(ROOT / "tests/releases" / release / "results", root / "results" / name)
    return root


class ParsedError(Exception):
    pass


def check_flags(run, monkeypatch):
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, *arguments):
        options = parse(parser, *arguments)
        if parser.prog != "sdf-at":
            raise ParsedError
        return options

    with monkeypatch.context() as patch, pytest.raises(ParsedError):
        patch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        run()


def check_benchmark(module, flags, monkeypatch):
    assert importlib.util.find_spec(module)
    if not flags:
        return
    try:
        benchmark = importlib.import_module(module.replace(".study", ".study.__main__"))
    except ModuleNotFoundError as error:
        assert error.name == "adv_lib"  # An extra that the tests do not install.
        return
    monkeypatch.setattr(sys, "argv", [module, *flags])
    check_flags(benchmark.main, monkeypatch)


def check_command(line, monkeypatch):
    line = line.removeprefix("./run ").replace("python train.py", "sdf-at train")
    program, *words = shlex.split(line.partition(" #")[0])
    if words[:1] == ["-m"]:
        return check_benchmark(words[1], words[2:], monkeypatch)
    if program != "sdf-at":
        assert program in (
            "pytest",
            "torchrun",
            "sbatch",
            "wandb",
        )  # These have tests of their own.
        return
    words = [name for word in words for name in (glob.glob(word) if "*" in word else 0) or [word]]  # noqa: PTH207
    if "--resume" in words and "wandb://" in line:  # It has a test of its own, with a server.
        return
    if TOO_BIG.search(line):
        if words[0] != "train":
            return check_flags(lambda: main(words), monkeypatch)
        words.append("--print_config")
    elif words[0] == "train" and "--resume" not in words:
        words += SHORT_RUN + ["--model.clean.epochs=1"] * ("--finetune" not in words)
    elif words[0] == "evaluate":
        words.append("--samples=2")
    try:
        assert main(words) == 0, line
    except SystemExit as stop:
        assert not stop.code, line


@pytest.mark.parametrize("text", blocks("bash"))
def test_commands_run_or_at_least_parse(
    text, readers_files, tmp_path, monkeypatch, short_autoattack
):
    monkeypatch.chdir(shutil.copytree(readers_files, tmp_path / "reader"))
    monkeypatch.syspath_prepend(readers_files)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *_: pytest.fail(f"It went to {host}."))
    try:
        for line in text.replace("\\\n", " ").splitlines():
            check_command(line, monkeypatch)
    finally:
        sys.modules.pop("mine", None)


def commands_of(script):
    """Each command's words, with bash's variables and loops worked out."""
    stand_ins = r"""sdf-at() { printf '%s\t' "$@"; echo; }; python() { sdf-at train "${@:2}"; }"""
    command = ["bash", "-ec", f"{stand_ins}\n{script}"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t")[:-1] for line in printed.splitlines()]


def follow(page):
    """Every step of a tutorial, for a few batches. Returns what its Python has defined."""
    names = {"__name__": "example"}
    for language, code in re.findall("```(bash|python)\n(.*?)```", page.read_text("utf-8"), re.S):
        if language == "python":
            exec(code, names)
            continue
        # A later loop's glob needs the folders that an earlier one makes.
        for part in re.split(r"(?m)^(?=sdf-at|for run in checkpoints/\*)", code):
            for words in commands_of(part):
                assert main([*words, *shortening(words)]) == 0, words
    return names


def shortening(words):
    if words[0] != "train":
        return ["--samples=4", "--batch_size=4"] * (words[0] == "evaluate")
    if "--trainer.devices" in words:
        return ["--print_config"]
    if "--resume" in words:
        return ["--model.adversarial.epochs=1"]
    flags = [*SHORT_RUN[1:], "--model.clean.epochs=1"]
    return [*flags, SHORT_RUN[0]] if "robust" in words else [*flags, "--data.validation=8"]


def test_the_tutorials_of_the_paper_and_of_a_method(
    readers_files, tmp_path, monkeypatch, short_autoattack
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Chart, "render", lambda *_: b"")
    shutil.copytree(readers_files / "DIR", "DATA")
    follow(TUTORIALS / "paper.md")
    shown = follow(TUTORIALS / "own-method.md")["MaxMargin"]()
    assert re.search(r"\nMma & 3 & .*\nImages", (tmp_path / "table/results.tex").read_text(), re.S)

    model, images, labels = linear(16, 3), torch.rand(32, 1, 4, 4), torch.arange(32) % 3
    made, ours = SuperDeepFool(overshoot=0.5)(model, images, labels), Mma()
    shown.context = ours.context = Context(ThreatModel("l2", 0.1), known_attack=made.attack)
    losses = [one(model, images, made.images, labels)[0] for one in (shown, ours)]
    torch.testing.assert_close(*losses)


def test_the_tutorial_of_one_s_own_model(readers_files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for split in ("train", "test"):
        for file in (readers_files / "DIR" / split).glob("[01]/*"):
            for copy in range(4):  # Each differs, as copies of training images are not scored.
                (folder := tmp_path / "DIR" / file.parent.name).mkdir(parents=True, exist_ok=True)
                Image.open(file).rotate(90 * copy).save(folder / f"{split}{copy}{file.name}")
    create = timm.create_model  # With no download.
    monkeypatch.setattr(
        timm, "create_model", lambda name, **rest: create(name, **rest | {"pretrained": False})
    )
    assert follow(TUTORIALS / "own-model.md")["logits"].shape == (1, 2)


def test_the_api_page_has_the_public_names_and_no_others():
    listed = re.findall(r"(?m)^::: (.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    modules = {name.rpartition(".")[0] for name in listed}
    public = {f"{one}.{name}" for one in modules for name in importlib.import_module(one).__all__}
    assert len(modules) == 8 and set(listed) == public - {"sdf_at.__version__"}


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        *PAGES,
        *sorted(TUTORIALS.glob("*.md")),
        ROOT / "checkpoints/README.md",
        *sorted(ROOT.glob("C*.md")),
    ],
    ids=lambda p: p.name,
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), (file, anchor)
