"""Run the benchmarks and print their table in Markdown."""

import argparse
import os
import platform
import tempfile
from importlib import import_module
from pathlib import Path

TOPICS = ("images", "model", "month", "start", "live", "assimilation", "cloud", "download", "tables")
ON_REQUEST = ("queries",)  # it writes a year of the United States, which takes 9 GB
_VERDICTS = {True: "met", False: "**missed**", None: ""}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = f"of {', '.join(TOPICS)} (default: all), or {', '.join(ON_REQUEST)}"
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=names)
    parser.add_argument("--quick", action="store_true", help="smaller cases, whose figures are only a guide")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - {*TOPICS, *ON_REQUEST}:
        parser.error(f"no such topic: {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | measured | target | |\n|---|---|---|---|")
    for topic in arguments.topics or TOPICS:
        with tempfile.TemporaryDirectory(prefix="heliobeam-bench-") as scratch:
            for result in import_module(f"benchmarks.{topic}").measure(Path(scratch), arguments.quick):
                print(
                    f"| {result.work} | {result.measured} | {result.target} | {_VERDICTS[result.met]} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
