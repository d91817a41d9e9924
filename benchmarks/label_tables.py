"""What reading a table of labels costs, and how soon one past the limit is refused.

    python -m benchmarks.label_tables --rows 100000 1000000

Each table is read in a process of its own, beside as many empty picture files, as no picture is
opened. The time includes listing them. Memory is read from Linux's /proc.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from benchmarks.resources import megabytes
from sdf_at import InputError
from sdf_at.data import Stated
from sdf_at.data.readers.recognition import find_shards
from sdf_at.data.readers.shards import gather
from sdf_at.data.readers.tables import MAX_TABLE_ROWS

LINKS_TO_A_FILE = 50_000


def write_pictures(folder: Path, count: int) -> None:
    """As hard links, which take no room."""
    folder.mkdir()
    for number in range(count):
        path = f"{folder}/{number:08}.jpg"
        if number % LINKS_TO_A_FILE:
            os.link(f"{folder}/{number - 1:08}.jpg", path)
        else:
            Path(path).touch()


def write_table(path: Path, rows: int) -> None:
    with path.open("w") as file:
        file.write("file_name,label\n" if path.suffix == ".csv" else "")
        for number in range(rows):
            row = {"file_name": f"{number:08}.jpg", "label": f"class {number % 1000}"}
            file.write(f"{','.join(row.values()) if path.suffix == '.csv' else json.dumps(row)}\n")


def measure(root: Path, title: str) -> None:
    memory, start, outcome = megabytes(), time.process_time(), "refused"
    with suppress(InputError):
        outcome = f"{len(gather(find_shards(root, Stated()), Stated()).all[0]):,} labelled"
    seconds, peak = time.process_time() - start, megabytes("VmHWM") - memory
    print(f"| {title} | {outcome} | {seconds:.1f} s | {peak:.0f} MB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    cases = [(rows, rows, ("csv", "jsonl")) for rows in parser.parse_args().rows]
    print("| Table | Pictures | CPU time | Added peak memory |\n|:---|---:|---:|---:|", flush=True)
    for pictures, rows, suffixes in [*cases, (10, MAX_TABLE_ROWS + 1, ("csv",))]:
        with tempfile.TemporaryDirectory() as folder:
            write_pictures(Path(folder, "images"), pictures)
            for suffix in suffixes:
                write_table(table := Path(folder, f"labels.{suffix}"), rows)
                arguments = (Path(folder), f"{rows:,} rows, {suffix}")
                reader = multiprocessing.get_context("fork").Process(target=measure, args=arguments)
                reader.start()
                reader.join()
                table.unlink()


if __name__ == "__main__":
    main()
