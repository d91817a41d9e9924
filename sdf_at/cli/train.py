"""`sdf-at train`. Its first screen of help needs no torch, so the work is imported later."""

import argparse

from sdf_at.cli.train_help import overview


def run(arguments: list[str]) -> None:
    sources, flags = _source_parser().parse_known_args(arguments)
    if sources.help == "":
        print(overview())
        raise SystemExit(0)
    from sdf_at.cli.train_run import train

    train(sources, flags)


def _source_parser() -> argparse.ArgumentParser:
    """The flags that say where settings come from. They are read before the others."""
    parser = argparse.ArgumentParser(
        prog="sdf-at train", usage="%(prog)s --help", add_help=False, allow_abbrev=False
    )
    parser.add_argument("--config", action="append", default=[])
    checkpoint = parser.add_mutually_exclusive_group()
    checkpoint.add_argument("--resume")
    checkpoint.add_argument("--ckpt_path")
    parser.add_argument("--print_config", action="store_true")
    parser.add_argument("-h", "--help", nargs="?", const="")
    return parser
