"""The files in the folder of a run or of an evaluation."""

CONFIG = "config.yaml"
METRICS = "metrics.csv"
PAGE = "report.html"
PARENT = "parent.json"
WANDB_RUN = "wandb-run-id"
WANDB_PROJECT = "wandb-project"

LAST = "last.ckpt"
BEST = "best.ckpt"
CLEAN = "clean.ckpt"
LAST_GOOD = "last-good.ckpt"
EXPORT = "model.safetensors"

RESULTS = "results.json"
SAMPLES = "samples.csv"
CLASSES = "classes.csv"
EXAMPLES = "adversarial.safetensors"
SCORES = "scores.json"  # What runs wrote before they had a results.json.
