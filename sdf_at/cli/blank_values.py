"""A value left blank is none to YAML, which is seldom what somebody who forgot it meant."""

from collections.abc import Iterator

import yaml

_NULL = "tag:yaml.org,2002:null"
_ANY_OTHER = "it is switched off or left to be chosen, whatever the base config sets"

# By the end of the key, with `init_args` left out.
_WHAT_NONE_MEANS = {
    "output": "the run gets a new folder in checkpoints/",
    "threat": "the recipe's own threat model stands",
    "finetune": "training starts from new weights",
    "finetune_mean": "the fine-tuned model's own mean is used",
    "finetune_std": "the fine-tuned model's own standard deviation is used",
    "finetune_blocks": "the fine-tuned model keeps its depth",
    "ema": "no average of the weights is kept",
    "root": "the set that data.dataset names is used, and downloaded if need be",
    "validation": "the data's own validation split is used, or else a tenth is held out",
    "train_samples": "all training images are used",
    "data.image_size": "images get a pretrained model's size, or else keep their commonest",
    "extra": "no extra data is used",
    "extra_share": "extra data, if there is any, makes up 0.7 of each batch",
    "network": "the network has to come from --finetune",
    "adversary": "the default adversary, SuperDeepFool, is used",
    "objective": "the default loss, cross-entropy, is used",
    "mean": "no mean is subtracted from the pixels",
    "std": "the pixels are not divided by a standard deviation",
    "cap": "perturbations are not capped, however long they are",
    "budget": "the published algorithm runs, with no budget of passes",
    "step_size": "the step size follows from epsilon and the steps",
    "every_n_epochs": "this does not run at regular intervals",
    "minimum_norm.epsilon": "the radius is the threat model's, or the norm's usual one",
    "epsilons": "the paper's radii are used",
    "project": "the W&B project is WANDB_PROJECT, or else sdf-at",
    "entity": "your default W&B user or team is used",
    "wandb.name": "the run is named after its folder",
    "max_epochs": "the run lasts as long as its two phases",
    "max_time": "the run has no time limit",
    "gradient_clip_val": "gradients are not clipped",
}
# A blank one is refused, in words of its own.
_SECTIONS = {"base", "format", "data", "model", "callbacks", "trainer", "wandb"}


def blank_value_warnings(config: yaml.Node | None) -> list[str]:
    """One for each blank value. A `null` that is written out is taken to be meant.

    >>> blank_value_warnings(yaml.compose("{ema: , output: null}"))
    ['line 1: ema is blank, which means none: no average of the weights is kept. Give it a value, \
or write null.']
    """
    return [
        f"line {line}: {key} is blank, which means none: {_meaning(key)}. Give it a value, or "
        "write null."
        for key, line in _blank_keys(config, "")
        if key not in _SECTIONS
    ]


def _blank_keys(node: yaml.Node | None, prefix: str) -> Iterator[tuple[str, int]]:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _blank_keys(item, prefix)
    elif isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            if (value.tag, value.value) == (_NULL, ""):
                yield f"{prefix}{name.value}", name.start_mark.line + 1
            yield from _blank_keys(value, f"{prefix}{name.value}.")


def _meaning(key: str) -> str:
    plain = f".{key}".replace(".init_args", "")
    meanings = (text for end, text in _WHAT_NONE_MEANS.items() if plain.endswith(f".{end}"))
    return next(meanings, _ANY_OTHER)
