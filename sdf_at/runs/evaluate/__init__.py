"""An evaluation: from the command's settings to its results."""

from sdf_at.runs.evaluate.command import run_evaluation as run_evaluation
from sdf_at.runs.evaluate.from_python import evaluate as evaluate
from sdf_at.runs.evaluate.protocol import protocol_settings as protocol_settings
from sdf_at.runs.evaluate.settings import Settings as Settings
from sdf_at.runs.evaluate.subject import layout_for as layout_for, weights_hash as weights_hash
from sdf_at.runs.evaluate.workers import choose_devices as choose_devices
