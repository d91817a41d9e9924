"""The real wandb client, against a server of our own. The tests check what arrived there."""

import json
import os
import re
import shlex
import shutil
import sys
import threading
import time
import warnings
from functools import reduce
from operator import getitem
from pathlib import Path
from unittest import mock

import pytest
import wandb
import yaml
from wandb.cli.cli import cli
from wandb.wandb_agent import Agent

from sdf_at import InputError
from sdf_at.cli import main
from sdf_at.experiment import wandb_log
from sdf_at.experiment.wandb_log import fetch_artifact
from sdf_at.models import Card, load_model
from sdf_at.report import read_results
from tests.experiment.wandb_server import ENTITY, SWEEP, logged_in
from tests.helpers import ROOT, crash, resume, same_weights, series, train, weights_of

SHORT = ["--model.clean.epochs=1", "--model.adversarial.epochs=1", "--data.train_samples=32"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its address has a port, as a self-hosted one's often does, and the key is in .netrc."""
    with logged_in(tmp_path_factory.mktemp("home")) as server:
        yield server


@pytest.fixture(scope="module")
def run(server, tmp_path_factory):
    """Crashes in its third epoch, and is resumed."""
    flags = ["--wandb.mode=auto", "--wandb.log_model=true", "--wandb.timeout=120"]
    resume(folder := crash(tmp_path_factory.mktemp("online"), pytest.MonkeyPatch, 10, *flags))
    return folder, (folder / "wandb-run-id").read_text()


def test_a_resumed_run_is_one_run_with_all_of_its_history(server, run):
    folder, id = run
    assert server.runs[id].exit_codes == [1, 0] and server.runs[id].project == "sdf-at"
    history = server.runs[id].history
    for key in (
        "train/step_loss",
        "val/l2/robust_accuracy",
        "adversary/mean_norm",
        "test/accuracy",
    ):
        arrived = [(row["trainer/global_step"], row[key]) for row in history if key in row]
        assert arrived and arrived == series(folder, key)
    assert [row["_step"] for row in history] == list(range(len(history)))


def test_the_config_arrives(server, run):
    arrived = {key: entry["value"] for key, entry in server.runs[run[1]].config.items()}
    stored = yaml.safe_load((run[0] / "config.yaml").read_text())
    assert {key: arrived.get(key) for key in stored} == stored


def test_the_verdict_arrives(server, run):
    last, row = server.runs[run[1]].summary, read_results(run[0]).robust_accuracy[0]
    assert (last["verdict/l2/accuracy"], last["verdict/l2/status"]) == (row.accuracy, row.status)


def test_the_media_arrive(server, run):
    id = run[1]
    last = {key: value for row in server.runs[id].history for key, value in row.items()}
    assert last["val/l2/distances"]["_type"] == "histogram"
    curve = json.loads(server.files[f"{id}/{last['val/l2/curve_table']['path']}"])
    assert curve["columns"] == ["epsilon", "accuracy"] and curve["data"]
    (name,) = {a["artifactCollectionName"] for a in server.artifacts if "vall2examples" in str(a)}
    files = server.files_of(name)
    (table,) = (json.loads(files[file]) for file in files if file.endswith(".table.json"))
    assert table["columns"][3:] == ["answer", "adversarial answer", "distance"] and table["data"]
    for *_, answer, other, distance in table["data"]:
        assert answer != other and {answer, other} < set("0123456789") and distance > 0
    assert all(
        files[cell["path"]].startswith(b"\x89PNG") for row in table["data"] for cell in row[:3]
    )


def test_the_model_goes_up_and_comes_down_whole(server, run):
    exported = (run[0] / "model.safetensors").read_bytes()
    assert server.files_of(f"model-{run[1]}") == {"model.safetensors": exported}
    for ending in (":latest", "", ":v0/model.safetensors"):
        fetched = fetch_artifact(f"wandb://{ENTITY}/sdf-at/model-{run[1]}{ending}")
        assert fetched.read_bytes() == exported


def test_finetuning_starts_from_an_artifact(server, run, tmp_path):
    address = f"wandb://{ENTITY}/sdf-at/model-{run[1]}:latest"
    flags = ["--finetune", address, "--wandb.mode=auto", "--wandb.timeout=120"]
    start = load_model(train(tmp_path, *SHORT[1:], *flags) / "clean.ckpt")
    assert server.runs[(tmp_path / "wandb-run-id").read_text()].used
    assert same_weights(start.network.state_dict(), weights_of(run[0]))
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["finetune"] == address


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("sdf-at/model-ID:latest", "not of the form"),
        ("lab/sdf-at/model-ID:best", "did not give .* not found"),
        ("lab/sdf-at/model-ID:v0/other.pt", "files: model.safetensors"),
    ],
)
def test_an_address_that_names_no_model_is_refused(run, address, cause):
    with pytest.raises(InputError, match=cause):
        fetch_artifact(f"wandb://{address.replace('ID', run[1])}")


def test_the_workspace_is_saved_and_draws_only_keys_that_arrived(server, run, capsys):
    assert main(["dashboard"]) == 0
    assert f"{server.address}/{ENTITY}/sdf-at?nw=" in capsys.readouterr().out
    (view,) = server.views
    assert (view["entityName"], view["projectName"]) == (ENTITY, "sdf-at")
    sections = json.loads(view["spec"])["section"]["panelBankConfig"]["sections"]
    assert [section["name"] for section in sections][:2] == ["Health", "Robustness"]
    assert [section["isOpen"] for section in sections] == [True] + [False] * 5
    drawn = {
        key
        for section in sections[:4]  # This run measures no curvature.
        for panel in section["panels"]
        for key in panel["config"].get("metrics", [])
    }
    assert "val/l2/robust_accuracy" in drawn
    assert drawn <= set().union(*server.runs[run[1]].history)


def test_two_trials_of_the_example_sweep_branch_from_one_artifact(server, tmp_path, monkeypatch):
    """W&B's own agent starts train.py for each."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "train.py", tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(Agent, "POLL_INTERVAL", 0.1)
    online = ["--wandb.mode=auto", "--wandb.timeout=120", "--wandb.log_checkpoints=[clean, best]"]
    parent = train(tmp_path / "parent", *online, "--model.adversarial.epochs=0")
    name = f"clean-{(parent / 'wandb-run-id').read_text()}"
    assert server.files_of(name) == {"clean.ckpt": (parent / "clean.ckpt").read_bytes()}
    card = server.metadata_of(name)
    assert card["mean"] == [0.3] and card["architecture"]["init_args"]["depth"] == 10

    address, text = (
        f"wandb://{ENTITY}/sdf-at/{name}:v0",
        (ROOT / "docs/examples/sweep.yaml").read_text(),
    )
    text = text.replace("wandb://ENTITY/PROJECT/clean-RUN_ID:v0", address)
    sweep = yaml.safe_load(text.replace("epochs=20", "epochs=2"))
    trials = {
        f"trial{place}": {
            key: options.get("min") or options["values"][place]
            for key, options in sweep["parameters"].items()
        }
        for place in range(2)
    }
    server.trials = dict(trials)
    wandb.teardown()  # Its service is named in the environment, which is put back below.
    with mock.patch.dict(os.environ):
        wandb.agent(wandb.sweep(sweep, entity=ENTITY, project="search"), count=2)
        wandb.teardown()

    for id, trial in trials.items():
        arrived = server.runs[id]
        assert (arrived.sweep, arrived.project, arrived.exit_codes) == (SWEEP, "search", [0])
        assert arrived.used == [server._newest(name)] and arrived.tags == ["tiny", "l2:0.5"]
        assert arrived.config["ran"]["value"]["parent"] == address
        assert min(row["epoch"] for row in arrived.history if "epoch" in row) == 2
        key = "val/l2/confirmed_accuracy"
        best = max(row[key] for row in arrived.history if key in row)
        assert arrived.summary[sweep["metric"]["name"]] == best
        assert server.files_of(f"best-{id}") and not server.files_of(f"clean-{id}")
        for key, value in trial.items():
            section, *path = key.split(".")
            assert reduce(getitem, path, arrived.config[section]["value"]) == value
    assert server.runs["trial0"].group != server.runs["trial1"].group


def test_a_branch_from_inside_the_clean_phase_uploads_its_own_clean_checkpoint(
    server, run, tmp_path
):
    flags = ["--model.clean.epochs=3", "--wandb.log_checkpoints=[clean]"]
    resume(run[0] / "clean.ckpt", *flags, "--output", tmp_path)
    uploaded = server.files_of(f"clean-{(tmp_path / 'wandb-run-id').read_text()}")
    assert uploaded == {"clean.ckpt": (tmp_path / "clean.ckpt").read_bytes()}
    assert uploaded["clean.ckpt"] != (run[0] / "clean.ckpt").read_bytes()


def test_seeds_share_a_group_and_keep_the_user_s_tags(server, run, tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_TAGS", "mine")
    wandb.teardown()
    resume(run[0] / "clean.ckpt", "--seed=1", "--output", tmp_path)
    wandb.teardown()
    first, second = server.runs[run[1]], server.runs[(tmp_path / "wandb-run-id").read_text()]
    assert first is not second and first.group == second.group and first.group.startswith("tiny-")
    assert second.tags == ["mine", "tiny", "l2:0.5"]


def start_to_log(folder, timeout):
    """With no training: only the end of the run matters."""
    real = wandb.init

    def init_patiently(settings, **options):
        settings.init_timeout = 120
        return real(settings=settings, **options)

    with mock.patch.object(wandb, "init", init_patiently):
        log = wandb_log.WandbLog(wandb_log.WandbSettings(timeout=timeout), folder, {})
    (model := folder / "model.safetensors").write_bytes(os.urandom(100_000))
    return log, model, f"model-{log.experiment.id}"


def test_an_upload_may_take_longer_than_the_timeout(server, tmp_path, monkeypatch):
    log, model, name = start_to_log(tmp_path, timeout=0.1)
    monkeypatch.setattr(wandb_log, "_SLOWEST_BYTES_A_SECOND", 1000)
    monkeypatch.setattr(server, "before_model_upload", lambda: time.sleep(1))
    with warnings.catch_warnings(action="ignore"):  # So short a timeout cuts off the run's end.
        log.finish(True, {model: Card()})
    assert server.files_of(name) == {"model.safetensors": model.read_bytes()}


def test_an_upload_that_stalls_says_how_to_finish_it(server, tmp_path, monkeypatch):
    log, model, name = start_to_log(tmp_path, timeout=0.1)
    monkeypatch.setattr(wandb_log, "_SLOWEST_BYTES_A_SECOND", 10**9)
    line_is_back = threading.Event()
    monkeypatch.setattr(server, "before_model_upload", lambda: line_is_back.wait(300))
    with pytest.warns(UserWarning, match="To finish") as warned:
        log.finish(True, {model: Card()})
    wandb.teardown()
    line_is_back.set()
    assert not server.files_of(name)
    monkeypatch.chdir(tmp_path)
    for command in re.findall(r"To finish: wandb (.*)", "\n".join(str(w.message) for w in warned)):
        cli(shlex.split(command), standalone_mode=False)
    assert server.files_of(name) == {"model.safetensors": model.read_bytes()}
    assert server.runs[name.removeprefix("model-")].exit_codes[-1] == 0


def test_tables_do_not_stall_training_again_and_again(server, tmp_path, monkeypatch):
    log = start_to_log(tmp_path, timeout=120)[0]
    monkeypatch.setattr(wandb_log, "_SECONDS_OF_A_STALL", 0)
    with pytest.warns(UserWarning, match="gets no tables"):
        for step in range(2):
            log.log_metrics({"loss": 1.0, "table": wandb.Table(["step"], [[step]])}, step)
    log.finish(True, {})
    history = server.runs[log.experiment.id].history
    assert [(row["loss"], "table" in row) for row in history] == [(1, True), (1, False)]


def log_once(folder, timeout=120):
    log = wandb_log.WandbLog(wandb_log.WandbSettings(timeout=timeout), folder, {})
    run = log.experiment
    found = run.offline, run.entity, run.project, run.id
    log.finish(True, {})
    wandb.teardown()
    return found


def test_a_resume_finds_the_run_s_entity_and_project(server, tmp_path):
    wandb.teardown()
    with mock.patch.dict(os.environ, WANDB_PROJECT="mine", WANDB_ENTITY="team"):
        first = log_once(tmp_path)
    assert log_once(tmp_path) == first == (False, "team", "mine", first[3])
    arrived = server.runs[first[3]]
    assert (arrived.entity, arrived.project, arrived.exit_codes) == ("team", "mine", [0, 0])


def test_a_deleted_run_goes_on_under_a_new_id(server, tmp_path):
    (tmp_path / "wandb-run-id").write_text("gone")
    server.deleted.add("gone")
    is_offline, *_, id = log_once(tmp_path, timeout=8)
    assert not is_offline and id != "gone" and log_once(tmp_path)[3] == id
