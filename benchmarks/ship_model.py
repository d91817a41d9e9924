"""Write a model into checkpoints/, with its recipe and its evaluations' scores on its card."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.subjects import TEST_IMAGES, images_at
from sdf_at import ThreatModel
from sdf_at._core.bundled import bundled
from sdf_at.evaluation import Accuracy, Radius, Results
from sdf_at.models import Classifier, Score, load_model, write_safetensors
from sdf_at.report import read_results
from sdf_at.runs.evaluate import weights_hash


def score(accuracy: Accuracy, suite: str = "", radii: Sequence[Radius] = ()) -> Score:
    threat = [ThreatModel(one.norm, one.epsilon).text for one in radii]
    outcomes, status = accuracy.outcomes or "", str(getattr(accuracy, "status", ""))
    return Score(threat, suite, accuracy.accuracy, accuracy.samples, outcomes, status)


def clean_score(model: Classifier, dataset: str, root: Path) -> Score:
    images, labels = images_at(dataset, root, torch.arange(TEST_IMAGES))
    with torch.no_grad():
        answers = torch.cat([model(part).argmax(1) for part in images.split(100)])
    return score(Accuracy.of(answers == labels))


def scores_of(results: Results) -> Iterator[Score]:
    for union in results.unions:
        yield score(union, union.suite, union.threat_models)
    for row in results.robust_accuracy:
        yield score(row, row.suite, [Radius(row.norm, row.epsilon)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="of the model, and of the recipe that trained it")
    parser.add_argument("model", help="its run's model.safetensors")
    parser.add_argument("dataset", help="what `evaluate` downloads for it, such as mnist")
    parser.add_argument("root", type=Path, help="that data set, as --data.root takes it")
    parser.add_argument("results", nargs="+", type=Path, help="folders that `evaluate` wrote")
    options = parser.parse_args()
    model, scores = load_model(options.model), {}
    found = [*(model.card.scores or []), clean_score(model, options.dataset, options.root)]
    for folder in options.results:
        results = read_results(folder)
        measured = results.model.sha256, results.model.architecture, results.data.split
        if measured != (weights_hash(model), model.card.architecture, "test"):
            parser.error(f"{folder} is not an evaluation of this model on test images.")
        # Outcomes stand for the first test images, so a draw of others keeps none.
        is_in_order = Path(results.data.source).resolve() == options.root.resolve()
        found += (one if is_in_order else replace(one, outcomes="") for one in scores_of(results))
    for one in found:
        scores[tuple(one.threat), one.suite, one.samples] = one
    model.card = replace(
        model.card, dataset=options.dataset, recipe=options.name, scores=list(scores.values())
    )
    path = bundled("checkpoints") / f"{options.name}.safetensors"
    write_safetensors(model, path, with_scores=True)
    print(f"Wrote {path}. A new name goes in SHIPPED_MODELS and in pyproject.toml too.")


if __name__ == "__main__":
    main()
