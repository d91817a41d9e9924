import io

import pytest
import torch

from benchmarks import fetch_models, subjects
from tests.helpers import serving


def published_file(name, network):
    """The network without its normalisation, saved in the way that its source's suffix says."""
    source, content = fetch_models.SOURCES[name], io.BytesIO()
    bare = network[bool(source.mean) :]
    if not source.path.endswith(".onnx"):
        weights = bare.state_dict()
        torch.save({"epoch": 3, "state_dict": [weights]} if "l2" in name else weights, content)
        return content.getvalue()
    pytest.importorskip("onnx")
    torch.onnx.export(bare, (torch.rand(1, 1, 28, 28),), content, dynamo=False)
    return content.getvalue()


def fetch(name, content, folder):
    path = f"/{fetch_models.SOURCES[name].path}"
    with serving(lambda asked, _: (200, content) if asked == path else (404, b"")) as server:
        return fetch_models.main([f"--models={folder}", f"--server={server}", "--only", name])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", subjects.OUTSIDE)
def test_a_fetched_network_is_the_one_that_was_measured(name, shared, tmp_path):
    measured = subjects.load(name, shared / "models")
    assert fetch(name, published_file(name, measured), tmp_path) == 0
    images = torch.rand(4, *((1, 28, 28) if name.startswith("mnist") else (3, 32, 32)))
    fetched = subjects.load(name, tmp_path)
    torch.testing.assert_close(fetched(images), measured(images), atol=1e-4, rtol=1e-4)


def test_other_weights_are_refused(tmp_path, capsys):
    name = "mnist-cnn-a-adv"
    other = subjects.sequential(fetch_models.SOURCES[name].layers)
    assert fetch(name, published_file(name, other), tmp_path) == 1
    assert "not those that the figures" in capsys.readouterr().out
    assert not list(tmp_path.rglob("*.safetensors"))
