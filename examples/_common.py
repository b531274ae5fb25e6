"""The two options that the examples share."""

import argparse
from pathlib import Path


def options(description):
    """Whether to run quickly, and the folder for results."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="few trials: a look, not a measurement")
    parser.add_argument("--output", type=Path, default="output", help="folder for results (default: output)")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments.quick, arguments.output
