"""A W&B server on loopback. It answers the real client, and keeps all that it is sent."""

import base64
import contextlib
import gzip
import json
import os
import re
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from unittest import mock
from urllib.parse import unquote

import wandb

from tests.helpers import serving

KEY, ENTITY, SWEEP = "0" * 40, "lab", "sweep1"
MANIFEST = "wandb_manifest.json"


@dataclass
class StoredRun:
    project: str = ""
    entity: str | None = None
    sweep: str | None = None
    config: dict = field(default_factory=dict)
    lines: dict = field(default_factory=dict)  # Of its history, by offset: a repeat overwrites.
    group: str | None = None
    tags: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    used: list = field(default_factory=list)  # Artifacts' ids.
    exit_codes: list = field(default_factory=list)

    @property
    def history(self):
        return [json.loads(self.lines[offset]) for offset in sorted(self.lines)]


class WandbServer:
    """Each GraphQL operation is the method of its name. Others get an answer with no data."""

    def __init__(self):
        self.address, self.runs, self.files = "", defaultdict(StoredRun), {}
        self.artifacts, self.committed, self.views, self.sweep = [], set(), [], None
        self.trials = {}  # By their runs' ids: the parameters that the sweep has yet to hand out.
        self.deleted = set()  # Runs' ids, which W&B refuses for good.
        self.before_model_upload = lambda: None
        self._lock = threading.Lock()

    def answer(self, path, body):
        body = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body
        if path.startswith("/store/"):
            return self._store(unquote(path.removeprefix("/store/")), body)
        with self._lock:
            if path.endswith("/file_stream"):
                self._stream(self.runs[path.split("/")[-2]], json.loads(body))
                return 200, b'{"exitcode": null, "limits": {}}'
            if path != "/graphql":
                return 404, b""
            request = json.loads(body)
            name = re.search(r"(?:query|mutation)\s+(\w+)", request["query"])[1]
            if name == "UpsertBucket" and request["variables"]["name"] in self.deleted:
                return 409, b'{"errors": [{"message": "it was previously created and deleted"}]}'
            data = getattr(self, name, lambda **variables: {})(**request.get("variables") or {})
            return 200, json.dumps({"data": data}).encode()

    def _store(self, name, body):
        if not body:
            return (200, self.files[name]) if name in self.files else (404, b"")
        if name.endswith(".safetensors"):
            self.before_model_upload()
        self.files[name] = body
        return 200, b""

    def _stream(self, run, sent):
        history = sent.get("files", {}).get("wandb-history.jsonl", {"offset": 0, "content": []})
        run.lines.update(enumerate(history["content"], history["offset"]))
        for line in sent.get("files", {}).get("wandb-summary.json", {}).get("content", []):
            run.summary = json.loads(line)
        if sent.get("complete"):
            run.exit_codes.append(sent["exitcode"])

    def _url(self, *parts):
        return "/".join([self.address, "store", *parts])

    def Viewer(self, **rest):
        user = {"id": "u", "entity": ENTITY, "username": ENTITY, "name": ENTITY, "email": None}
        user |= {"flags": "{}", "teams": {"edges": []}, "admin": False, "deletedAt": None}
        return {"viewer": user}

    GetViewer = GetDefaultEntity = Viewer

    def ServerFeaturesQuery(self):
        return {"serverInfo": {"features": []}}

    def UpsertBucket(self, name, project=None, config=None, sweep=None, entity=None, **rest):
        run = self.runs[name]
        run.entity = entity or run.entity or ENTITY
        run.project, run.sweep = project or run.project, sweep or run.sweep
        run.group, run.tags = rest.get("groupName") or run.group, rest.get("tags") or run.tags
        run.config.update(json.loads(config or "{}"))
        bucket = {"id": name, "name": name, "displayName": name, "project": _project(run.project)}
        bucket["project"]["entity"]["name"] = run.entity
        return {"upsertBucket": {"bucket": bucket | {"historyLineCount": len(run.lines)}}}

    def RunResumeStatus(self, name, project, **rest):
        if name not in self.runs:
            return {"model": _project(project) | {"bucket": None}}
        run = self.runs[name]
        tail = [json.dumps(row) for row in run.history[-1:]]
        bucket = {"id": name, "name": name, "config": json.dumps(run.config), "tags": []}
        bucket |= {"historyLineCount": len(run.lines), "logLineCount": 0, "eventsLineCount": 0}
        bucket |= {"historyTail": json.dumps(tail), "eventsTail": "[]", "summaryMetrics": "{}"}
        return {"model": _project(project) | {"bucket": bucket | {"wandbConfig": '{"t": 1}'}}}

    def CreateRunFiles(self, run, files, **rest):
        places = [{"name": name, "uploadUrl": self._url(run, name)} for name in files]
        return {"createRunFiles": {"runID": run, "uploadHeaders": [], "files": places}}

    def ArtifactType(self, **rest):
        return {"project": {"artifact": None}}

    def CreateArtifact(self, input):
        self.artifacts.append(input)
        created = {"id": _id_of(len(self.artifacts) - 1), "state": "PENDING"}
        return {"createArtifact": {"artifact": created | {"artifactSequence": {}}}}

    def CreateArtifactManifest(self, artifactID, **rest):
        file = {"id": "f", "uploadUrl": self._url(artifactID, MANIFEST), "uploadHeaders": []}
        return {"createArtifactManifest": {"artifactManifest": {"id": artifactID, "file": file}}}

    def UpdateArtifactManifest(self, artifactManifestID, **rest):
        (created,) = self.CreateArtifactManifest(artifactManifestID).values()
        return {"updateArtifactManifest": created}

    def CreateArtifactFiles(self, input):
        nodes = [
            {"uploadUrl": self._url(file["artifactID"], file["name"]), "uploadHeaders": []}
            | {"artifact": {"id": file["artifactID"]}}
            for file in input["artifactFiles"]
        ]
        return {"createArtifactFiles": {"files": {"edges": [{"node": node} for node in nodes]}}}

    def CommitArtifact(self, artifactID):
        self.committed.add(artifactID)
        return {"commitArtifact": {"artifact": {"id": artifactID, "digest": ""}}}

    def UseArtifact(self, **given):
        given = given.get("input", given)
        self.runs[given["runName"]].used.append(given["artifactID"])
        return {"useArtifact": self.ArtifactByID(given["artifactID"])}

    def metadata_of(self, collection):
        (sent,) = (one for one in self.artifacts if one["artifactCollectionName"] == collection)
        return json.loads(sent["metadata"])

    def files_of(self, collection):
        """The files of the newest committed version, by name."""
        prefix = f"{self._newest(collection)}/"
        names = [name for name in self.files if name.startswith(prefix) and MANIFEST not in name]
        return {name.removeprefix(prefix): self.files[name] for name in names}

    def _newest(self, collection):
        named = [
            _id_of(index)
            for index, artifact in enumerate(self.artifacts)
            if artifact["artifactCollectionName"] == collection
        ]
        return next((id for id in reversed(named) if id in self.committed), None)

    def ArtifactByID(self, id, **rest):
        sent = self.artifacts[int(base64.b64decode(id).partition(b":")[2])]
        sequence = {"__typename": "ArtifactSequence", "name": sent["artifactCollectionName"]}
        artifact = dict.fromkeys(
            ["description", "metadata", "historyStep", "commitHash", "updatedAt"]
        )
        artifact |= {"__typename": "Artifact", "id": id, "digest": sent["digest"], "size": 1}
        artifact |= {"artifactSequence": sequence | {"project": _project(sent["projectName"])}}
        artifact |= {"artifactType": {"name": sent["artifactTypeName"]}, "state": "COMMITTED"}
        artifact |= {"ttlDurationSeconds": -1, "ttlIsInherited": True, "tags": [], "aliases": []}
        return {"artifact": artifact | {"versionIndex": 0, "fileCount": 1, "createdAt": ""}}

    def ArtifactMembershipByName(self, name, **rest):
        collection, _, alias = name.partition(":")
        if alias not in ("latest", "v0") or (id := self._newest(collection)) is None:
            return {"project": {"artifactCollectionMembership": None}}
        member = {"id": id, "versionIndex": 0, "createdAt": "", **self.ArtifactByID(id)}
        member |= {"artifactCollection": member["artifact"]["artifactSequence"], "aliases": []}
        return {"project": {"artifactCollectionMembership": member}}

    def FetchArtifactManifest(self, id):
        return {"artifact": {"currentManifest": {"file": {"directUrl": self._url(id, MANIFEST)}}}}

    def GetArtifactMembershipFileUrls(self, collection, **rest):
        edges = [
            {"node": {"name": name, "directUrl": self._url(self._newest(collection), name)}}
            for name in self.files_of(collection)
        ]
        files = {"pageInfo": {"endCursor": None, "hasNextPage": False}, "edges": edges}
        held = {"__typename": "ArtifactSequence", "artifactMembership": {"files": files}}
        return {"project": {"artifactCollection": held}}

    def UpsertView2(self, **view):
        self.views.append(view)
        return {"upsertView": {"view": {"id": "v", "name": view["name"]}, "inserted": True}}

    def UpsertSweep(self, config, projectName, **rest):
        self.sweep = config
        created = {"name": SWEEP, "project": _project(projectName)}
        return {"upsertSweep": {"sweep": created, "configValidationWarnings": []}}

    def SweepWithRuns(self, **rest):
        return {"project": {"sweep": {"config": self.sweep, "runs": {"edges": []}}}}

    def CreateAgent(self, **rest):
        return {"createAgent": {"agent": {"id": "a"}}}

    def Heartbeat(self, runState="{}", **rest):
        commands = []
        if self.trials and not any(json.loads(runState).values()):
            id, trial = self.trials.popitem()
            values = {key: {"value": value} for key, value in trial.items()}
            commands.append({"type": "run", "run_id": id, "program": "train.py", "args": values})
        return {"agentHeartbeat": {"commands": json.dumps(commands)}}


def _project(name):
    return {"id": "p", "internalId": "p", "name": name, "entity": {"id": "e", "name": ENTITY}}


def _id_of(index):
    return base64.b64encode(f"Artifact:{index:06}".encode()).decode()


@contextlib.contextmanager
def logged_in(home):
    """A new server, and a client that is logged in to it as `wandb login --host` leaves one."""
    server = WandbServer()
    with serving(server.answer) as server.address:
        netrc = home / "netrc"
        netrc.write_text(f"machine {server.address[len('http://') :]} login user password {KEY}\n")
        with mock.patch.dict(os.environ, WANDB_BASE_URL=server.address, NETRC=str(netrc)):
            wandb.teardown()
            try:
                yield server
            finally:
                wandb.teardown()
