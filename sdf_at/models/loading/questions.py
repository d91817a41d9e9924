"""Ask for what a model's weights cannot show, with the usual answers."""

import json

from torch import nn

from sdf_at._core.errors import NotStatedError, Options
from sdf_at.models.loading.blueprints import UNSHOWN, Blueprint

_USUAL_NORMALISATIONS: dict[str, tuple[list[float], list[float]]] = {
    "pixels from 0 to 1": ([0], [1]),
    "CIFAR-10's normalisation": ([0.4914, 0.4822, 0.4465], [0.2471, 0.2435, 0.2616]),
    "pytorch-cifar's normalisation": ([0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.201]),
    "CIFAR-100's normalisation": ([0.5071, 0.4865, 0.4409], [0.2673, 0.2564, 0.2762]),
    "ImageNet's normalisation": ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
    "MNIST's normalisation": ([0.1307], [0.3081]),
    "Fashion-MNIST's normalisation": ([0.286], [0.353]),
    "pixels from -1 to 1": ([0.5], [0.5]),
}

Answers = dict[str, Options]  # By what each means, the likeliest first.
Questions = dict[str, Answers]  # By what is asked for.


def about_normalisation(network: nn.Module) -> Questions:
    stems = (weight for weight in network.parameters() if not nn.parameter.is_lazy(weight))
    channels = next((weight.shape[1] for weight in stems if weight.ndim == 4), None)
    answers: Answers = {
        meaning: {"mean": mean, "std": std}
        for meaning, (mean, std) in _USUAL_NORMALISATIONS.items()
        if channels in (None, len(mean)) or meaning.startswith("pixels")
    }
    return {"the input's normalisation": answers}


def about_arguments(blueprint: Blueprint) -> Questions:
    """Those of our own architectures that change no key and no shape."""
    names = [name for name in UNSHOWN if blueprint.is_ours and name not in blueprint.typed]
    if not (usual := {name: blueprint.value(name) for name in names if blueprint.takes(name)}):
        return {}
    answers: Answers = {}
    for name in usual:
        for value in (usual[name], *UNSHOWN[name]):
            chosen = usual | {name: value}
            parts = [blueprint.make.__name__, *_as_text(blueprint.typed_args | chosen)]
            answers[", ".join(_as_text(chosen))] = {"architecture": ",".join(parts)}
    return {f"the network's {' and '.join(usual)}": answers}


def likeliest(questions: Questions) -> list[tuple[str, Options]]:
    return [next(iter(answers.items())) for answers in questions.values()]


def whole_answers(questions: Questions) -> Answers:
    """Each answer, together with the likeliest one to every other question."""
    whole: Answers = {}
    for place, answers in enumerate(questions.values()):
        for answer in answers.items():
            parts = likeliest(questions)
            parts[place] = answer
            options = {name: value for _, part in parts for name, value in part.items()}
            whole["; ".join(meaning for meaning, _ in parts)] = options
    return whole


def not_stated(questions: Questions, further: Answers) -> NotStatedError:
    return NotStatedError(
        f"it does not state {', nor '.join(questions)}. Look that up in the code that trained it. "
        "`sdf-at export` takes the same answers, and stores them in a new file for good.",
        whole_answers(questions) | further,
    )


def _as_text(arguments: Options) -> list[str]:
    return [f"{k}={v if isinstance(v, str) else json.dumps(v)}" for k, v in arguments.items()]
