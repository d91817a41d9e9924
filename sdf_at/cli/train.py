"""`sdf-at train`."""

import logging
import signal
import sys
import time
import warnings
from pathlib import Path

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sdf_at.cli.config_files import parse_config, read_layers
from sdf_at.cli.setting_errors import check_sections, checking_nulls, explained
from sdf_at.cli.train_parser import build_parser, dump, source_parser, with_decimals
from sdf_at.runs.train import Resumed, assemble

# Lightning's advice on things that a run does on purpose.
_EXPECTED_WARNINGS = (
    ".*is smaller than the logging interval",
    ".*LeafSpec.*is deprecated",
    ".*module.s. in eval mode at the start of training",
)


def run(arguments: list[str]) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for pattern in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", pattern)
    sources, flags = source_parser().parse_known_args(arguments)
    resumed = Resumed.find(Path(sources.resume).expanduser()) if sources.resume else None
    parser = build_parser()
    names = sources.config or ([] if resumed else ["paper"])
    config = resolve_config(parser, resumed, names, flags)
    if sources.print_config:
        print(dump(parser, config)[0], end="")
        return
    output, config.output = config.output, None  # The folder may be moved or copied later.
    training = assemble(config, explained(parser, "In the settings")(parser.instantiate), resumed)
    recipe = Path(names[0]).stem if names else "resumed"
    default_output = Path("checkpoints", f"{recipe}-{time.strftime('%Y%m%d-%H%M%S')}")
    folder = Path(output).expanduser() if output else None
    try:
        training.execute(folder, default_output, *dump(parser, training.settings))
    except SIGTERMException:  # Its own exit status is 0, which a scheduler takes for success.
        print("Stopped by SIGTERM. Continue with --resume.", file=sys.stderr)
        sys.exit(128 + signal.SIGTERM)


def resolve_config(
    parser: LightningArgumentParser, resumed: Resumed | None, names: list[str], flags: list[str]
) -> Namespace:
    layers = [(resumed.folder, parse_config(resumed.config, "The run's config"))] if resumed else []
    config = parser.get_defaults()
    for path, settings in layers + [layer for name in names for layer in read_layers(name)]:
        with explained(parser, str(path)), checking_nulls():
            check_sections(settings, parser.get_defaults())
            config = parser.parse_object(settings, config, defaults=False)
    with explained(parser, "On the command line"), checking_nulls():
        return parser.parse_args(with_decimals(flags), config)
