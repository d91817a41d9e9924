"""The real wandb client: offline, and against a server of our own that fails."""

import json
import struct

import numpy as np
import pytest
import wandb
import yaml
from wandb.proto.wandb_internal_pb2 import Record

from sdf_at.report import dashboard
from sdf_at.report.dashboard import build_workspace
from tests.helpers import TINY_CONFIG, crash, resume, series, serving, train, weights_of

_BLOCK, _HEADER = 32768, 7


def records(folder):
    """A .wandb file is a LevelDB log: 32 KiB blocks of checksummed fragments."""
    for file in sorted(folder.glob("wandb/*run-*/*.wandb")):
        content, at, pending = file.read_bytes(), _HEADER, b""
        while at + _HEADER <= len(content):
            if _BLOCK - at % _BLOCK < _HEADER:
                at += _BLOCK - at % _BLOCK
                continue
            _, length, kind = struct.unpack_from("<IHB", content, at)
            pending += content[at + _HEADER : at + _HEADER + length]
            at += _HEADER + length
            if kind in (1, 4):
                yield Record.FromString(pending)
                pending = b""


def history(folder):
    return [
        {
            item.key or item.nested_key[0]: json.loads(item.value_json)
            for item in record.history.item
        }
        for record in records(folder)
        if record.HasField("history")
    ]


@pytest.fixture(autouse=True)
def fresh_client():
    wandb.teardown()
    yield
    wandb.teardown()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    flags = ["--wandb.mode=auto", "--wandb.log_model=true", "--callbacks.curvature.samples=2"]
    for norm, radius in (("l2", 3), ("linf", 0.5)):  # Wide enough for the first attack to end it.
        key = f"--callbacks.autoattack_{norm}"
        flags += [f"{key}.samples=3", f"{key}.epsilons=[{radius}]", f"{key}.suite=autoattack"]
    return train(tmp_path_factory.mktemp("wandb"), *flags)


def test_offline_run_holds_every_figure(run):
    rows = history(run)
    keys = ["train/loss", "train/accuracy", "val/accuracy", "test/accuracy", "before/accuracy"]
    keys += [
        f"adversary/{name}"
        for name in ("fooling_rate", "mean_norm", "share_capped", "forwards", "backwards")
    ]
    keys += [
        f"{stage}/l2/{name}"
        for stage in ("val", "test")
        for name in ("median_distance", "robust_accuracy")
    ]
    keys += [f"test/curvature/{name}" for name in ("gradient_norm", "hessian_norm", "normalized")]
    for key in [*keys, "test/autoattack/l2_3", "test/autoattack/linf_0.5"]:
        logged = [(row["trainer/global_step"], row[key]) for row in rows if key in row]
        assert logged and logged == series(run, key)


def test_offline_run_holds_the_config_and_the_model(run):
    (start, *_), config = (r.run for r in records(run) if r.HasField("run")), run / "config.yaml"
    logged = {item.key: json.loads(item.value_json) for item in start.config.update}
    assert yaml.safe_load(config.read_text()).items() <= logged.items()
    assert "model" in [r.artifact.type for r in records(run) if r.HasField("artifact")]


def test_each_panel_s_keys_are_logged(run):
    workspace, logged = build_workspace("lab", "project", "l2"), set().union(*history(run))
    assert [s.name for s in workspace.sections] == [
        "Health",
        "Robustness",
        "Training",
        "Adversary",
        "Speed",
        "Geometry",
    ]
    for panel in (panel for section in workspace.sections for panel in section.panels):
        if hasattr(panel, "y"):
            keys = [panel.x, *panel.y]
        else:
            keys = [getattr(panel, "table_name", None) or panel.query["summaryTable"]["tableKey"]]
        assert {getattr(key, "name", key) for key in keys} <= logged
    assert "adversary/fooling_rate" in workspace._to_model().model_dump_json()


def test_repeated_steps_are_not_dropped(tmp_path, monkeypatch):
    resume(crash(tmp_path, monkeypatch, 10, "--wandb.mode=offline"))
    steps = [row["trainer/global_step"] for row in history(tmp_path) if "train/step_loss" in row]
    assert sorted(steps) == sorted([*range(16), 8, 9])


def log_in_at(address, monkeypatch):
    monkeypatch.setenv("WANDB_BASE_URL", address)
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)


def test_outage_at_the_start_falls_back_to_offline(tmp_path, monkeypatch, capsys):
    with serving(lambda path, body: (503, b"")) as address:
        log_in_at(address, monkeypatch)
        train(tmp_path, "--wandb.mode=auto", "--wandb.timeout=2")
    assert "could not be reached" in (output := capsys.readouterr().out) and "wandb sync" in output
    assert any("val/accuracy" in row for row in history(tmp_path))


def test_online_run_resumes_under_its_id_and_outlives_an_outage(tmp_path, monkeypatch, capsys):
    """The server lets runs start, and then refuses all their data."""
    started = []

    def answer(path, body):
        request = json.loads(body) if path == "/graphql" else {}
        query, variables = request.get("query", ""), request.get("variables") or {}
        if "upsertBucket" in query:
            started.append(variables["name"])
            project = {"id": "p", "name": "sdf-at", "entity": {"id": "e", "name": "lab"}}
            bucket = {
                "id": "b",
                "name": variables["name"],
                "displayName": "run",
                "project": project,
            }
            return 200, json.dumps({"data": {"upsertBucket": {"bucket": bucket}}}).encode()
        if query.lstrip().startswith("query"):
            viewer = {
                "id": "u",
                "entity": "lab",
                "username": "lab",
                "flags": "{}",
                "teams": {"edges": []},
            }
            return 200, json.dumps({"data": {"viewer": viewer}}).encode()
        return 503, b""

    with serving(answer) as address:
        log_in_at(address, monkeypatch)
        resume(crash(tmp_path, monkeypatch, 10, "--wandb.mode=auto", "--wandb.timeout=4"))
    assert capsys.readouterr().out.count(f"W&B: {address}/lab/sdf-at/runs/{started[0]}") == 2
    assert set(filter(None, started)) == {started[0]} and weights_of(tmp_path)


def test_dashboard_needs_an_account(fails):
    assert "wandb login" in fails("dashboard")


@pytest.mark.parametrize(
    ("flags", "is_sent"),
    [
        ([], True),
        (["--data.root=mine.npz"], False),
        (["--data.root=mine.npz", "--wandb.log_examples=true"], True),
    ],
)
def test_the_user_s_own_pictures_go_only_on_request(flags, is_sent, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    images = np.random.default_rng(0).integers(256, size=(200, 8, 8), dtype=np.uint8)
    np.savez("mine.npz", images=images, labels=np.arange(200) % 2)
    made, picture = [], dashboard.triple
    monkeypatch.setattr(dashboard, "triple", lambda *pair: made.append(1) or picture(*pair))
    train(tmp_path / "run", "--wandb.mode=offline", "--model.adversarial.epochs=0", *flags)
    assert bool(made) == is_sent


@pytest.mark.parametrize(
    ("name", "value"), [("WANDB_PROJECT", "lab/proj"), ("WANDB_TAGS", "a," + "b" * 70)]
)
def test_a_bad_variable_is_refused_before_the_run(name, value, tmp_path, monkeypatch, fails):
    monkeypatch.setenv(name, value)
    flags = ["--config", TINY_CONFIG, "--output", tmp_path / "run", "--wandb.mode=offline"]
    assert name in fails("train", *flags) and not (tmp_path / "run").exists()
