"""Runs one measurement in this process: `python -m benchmarks.worker module.function JSON_ARGS OUTPUT`."""

import importlib
import json
import sys
from pathlib import Path


def main(target: str, arguments: str, output: str) -> None:
    module, function = target.split(".")
    measure = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    # A file, because peers print from C++ to standard output.
    Path(output).write_text(json.dumps(measure(**json.loads(arguments))))


if __name__ == "__main__":
    main(*sys.argv[1:])
