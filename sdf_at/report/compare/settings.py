"""Which of a run's settings make it the experiment that it is."""

from collections.abc import Iterator, Mapping
from typing import Any

# These cannot change the weights, so the seeds of one experiment may differ in them.
_INCIDENTAL = (
    *("seed", "output", "wandb", "trust_card", "workers", "logger", "profiler", "detect_anomaly"),
    *("enable_progress_bar", "enable_model_summary", "enable_autolog_hparams", "model_registry"),
    *("log_every_n_steps", "limit_test_batches", "limit_predict_batches", "inference_mode"),
    *("dry_run", "num_sanity_val_steps", "recipe", "format", "ran"),
)
_MEASURING = ("callbacks", "measure", "trainer.check_val", "trainer.val_check", "trainer.limit_val")
_VALIDATING = ("callbacks.minimum_norm", "trainer.")


def settings_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """By the keys of their flags. A class's arguments follow its own key."""
    settings = dict(_flattened(config))
    if settings.get("model.adversarial.epochs") == 0:  # It never meets its adversary.
        unused = ("model.adversary", "model.objective")
        settings = {key: value for key, value in settings.items() if not key.startswith(unused)}
        settings["model.adversary"] = "No adversary"
    return settings


def shaping(settings: Mapping[str, Any], is_best_checkpoint: bool = False) -> dict[str, Any]:
    """Those that shape the weights. Validation does, where it chooses them or is acted on."""
    is_acted_on = settings.get("model.scheduler") or settings.get("trainer.callbacks")
    kept = _VALIDATING if is_best_checkpoint or is_acted_on else ()
    return {
        key: value
        for key, value in settings.items()
        if key.startswith(kept) or not key.startswith(_MEASURING)
    }


def _flattened(section: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        own = path if key in ("class_path", "init_args") else (*path, str(key))
        if key in _INCIDENTAL and len(path) < 2:
            continue
        yield from _flattened(value, own) if isinstance(value, dict) else [(".".join(own), value)]
