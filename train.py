"""The same as `sdf-at train`."""

import sys

from sdf_at.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
