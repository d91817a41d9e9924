"""Configs as people save them, and the errors for those that are wrong."""

import re
import subprocess
import sys

import pytest
import yaml

from sdf_at import InputError, __version__
from sdf_at.cli import main
from sdf_at.experiment.config_files import read_configs
from tests.helpers import TINY_CONFIG

TEXT = "# café\nseed: 3\nmodel:\n  weight_decay: 0.001\n  awp: 0.03137254901960784\n"


def resolved(capsys, *arguments):
    assert main(["train", "--print_config", *map(str, arguments)]) == 0
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("0.001", "1e-3").replace("0.03137254901960784", "8/255").encode(),
        TEXT.replace("0.001", "1.0E-3").replace("0.03137254901960784", "8. / 255").encode(),
    ],
)
def test_variants_give_the_clean_file_s_settings(tmp_path, content):
    (tmp_path / "a.yaml").write_bytes(content)
    assert read_configs(str(tmp_path / "a.yaml"))[0][1] == yaml.safe_load(TEXT)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"seed: 1\n\tema: 2", "a.yaml, line 2.*spaces, not tabs"),
        (b"seed: 1\nseed: 2", "line 2: the key 'seed' is given twice"),
        (b"- a list", "mapping"),
        (b"seed: 1\nema: !!bool 7", "not of its kind .*7"),
        (b"? [a]\n: 1", "line 1: a key is a name"),
        (b"base: ~no-such-user/a", "no config file"),
        (b"# nothing", "no settings"),
        (b"base:\nseed: 1", "base is empty"),
        (b"format: 99", "format 99.*Upgrade"),
        (b"base: a.yaml", "its own base"),
        (b"base: papr", "no config file papr.*paper"),
        (b"#" * 100_001, "larger than 100,000 bytes"),
        (b"a: " + b"[" * 5000, "deeper than 20"),
        (BOMB.encode(), "over 10,000 values"),
        (b"a: &a [*a]", "deeper than 20"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, content, cause):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_configs(str(tmp_path / "a.yaml"))


def test_bare_command_is_the_paper_s_recipe(capsys):
    config = resolved(capsys)
    model = config["model"]
    assert config["data"]["dataset"] == "cifar10" and config["data"]["batch_size"] == 128
    assert (model["clean"]["epochs"], model["adversarial"]["epochs"]) == (200, 60)
    assert {"depth": 28, "width": 10}.items() <= model["network"]["init_args"].items()
    assert {"budget": None, "iterations": 6, "cap": 2.6}.items() <= model["adversary"][
        "init_args"
    ].items()


def test_flags_override_configs_and_take_fractions(capsys):
    config = resolved(
        capsys,
        "--model.adversary.epsilon",
        "4/255",
        "--config",
        "pgd-linf",
        "--output",
        "12/21",
        "--callbacks.autoattack_linf.epsilons=[1/255, 1e-2]",
    )
    adversary = config["model"]["adversary"]["init_args"]
    assert (adversary["epsilon"], adversary["step_size"], adversary["steps"]) == (
        4 / 255,
        2 / 255,
        10,
    )
    assert config["callbacks"]["autoattack_linf"]["epsilons"] == [1 / 255, 0.01]
    assert config["output"] == "12/21"


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--data.batchsize=3", "data.batch_size"),
        ("--data.batch_size=many", "data.batch_size"),
        ("--data.batch_size=null", "data.batch_size"),
        ("--data.batch_size=0", "data.batch_size is 1 or more"),
        ("--trainer.devices=3", "3 equal parts"),
        ("--trainer.accumulate_grad_batches=0", "accumulate_grad_batches"),
        ("--wandb.project=a/b", "wandb.project"),
        ("--finetune_mean=[0.5]", "need --finetune"),
        ("--model.mean=[.nan]", "finite"),
        (f"--output={TINY_CONFIG}", "another --output"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--model.network.depth=11", "6n + 4"),
        ("--model.network.dropout=2", "dropout"),
        ("--model.network=LeNet", "too small"),
        ("--model.adversary=no.such.Class", "no.such"),
        ("--model.adversary.budget=0", "budget"),
        ("--model.clean.learning_rate=-1", "learning_rate"),
        ("--model.mean=[0.1,0.2,0.3]", "1 channel"),
        ("--callbacks.autoattack_linf.epsilons=[8]", "8/255"),
        ("--finetune=missing.pt", "no such file"),
        ("--resume=missing", "neither a run's folder"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, fails, flag, words):
    message = fails("train", "--config", TINY_CONFIG, "--output", tmp_path / "run", flag)
    assert words in message and len(message) < 600 and not (tmp_path / "run").exists()


def test_leading_zeros_and_none_are_read_as_meant(tmp_path, capsys):
    (tmp_path / "a.yaml").write_text("model: {clean: {epochs: 0200, milestones: [060, 090]}}")
    flags = ["--model.adversarial.epochs=010", "--model.adversarial.milestones=[010]"]
    flags += ["--ema=0.9", "--ema=None", "--model.scheduler=None", "--data.root=010"]
    config = resolved(capsys, "--config", tmp_path / "a.yaml", *flags)
    phases = [config["model"][name] for name in ("clean", "adversarial")]
    assert [(one["epochs"], one["milestones"]) for one in phases] == [(200, [60, 90]), (10, [10])]
    assert (config["ema"], config["data"]["root"]) == (None, "010")


def test_text_that_looks_like_a_number_or_a_date_stays_text(tmp_path, capsys):
    (tmp_path / "a.yaml").write_text("base: Quickstart\nwandb: {name: 2026-01-02}")
    config = resolved(capsys, "--config", tmp_path / "a.yaml", "--trainer.max_time=10:00:00:00")
    assert (config["wandb"]["name"], config["trainer"]["max_time"]) == ("2026-01-02", "10:00:00:00")


def test_unknown_key_in_a_file(tmp_path, fails):
    (tmp_path / "mine.yaml").write_text("model:\n  wieght_decay: 0.1\n")
    message = fails("train", "--config", tmp_path / "mine.yaml")
    assert "mine.yaml" in message and "Did you mean model.weight_decay?" in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed:", '"seed"'),
        ("data: {flip: }", '"data.flip"'),
        ("model: {network: {init_args: {depth: }}}", '"depth"'),
        ("data:", "data is a section"),
        ("callbacks: {curvature: false}", "callbacks.curvature is a section.*samples"),
    ],
)
def test_a_value_left_empty_is_named(tmp_path, fails, text, words):
    (tmp_path / "mine.yaml").write_text(text)
    assert re.search(f"mine.yaml.*{words}", fails("train", "--config", tmp_path / "mine.yaml"))


def test_a_printed_config_reads_back_the_same(tmp_path, capsys):
    (tmp_path / "printed.yaml").write_text(yaml.safe_dump(printed := resolved(capsys)))
    assert resolved(capsys, "--config", tmp_path / "printed.yaml") == printed
    assert printed["trainer"]["max_time"] is None


def test_time_on_a_cpu_is_announced_before_the_download(monkeypatch, capsys):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("sdf_at.data.datamodule.read_splits", stop)
    assert main(["train", "--trainer.accelerator=cpu"]) == 130
    assert "roughly" in (output := capsys.readouterr().out) and "quickstart" in output


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["evaluate", "--help"]])
def test_help_needs_no_torch(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sdf_at", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    assert " torch" not in done.stderr
    assert (__version__ if arguments == ["--version"] else "usage: sdf-at") in done.stdout


def test_training_help_lists_keys_and_not_torch_s_layers(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    text = capsys.readouterr().out
    assert "--model.adversarial.epochs" in text and "torch.nn.ReLU" not in text
