"""Where studies, benchmarks, training and tests find the public data sets. See benchmarks/README.md."""

import argparse
import os
from pathlib import Path

VARIABLE = "FEEDERCAST_DATA"


def add_data_flag(parser: argparse.ArgumentParser, holds: str = "the folder of public data") -> None:
    """Add `--data`, which is required unless the environment variable is set."""
    default = os.environ.get(VARIABLE) or None
    meaning = f"{holds}; default: ${VARIABLE}"
    parser.add_argument(
        "--data", type=Path, default=default, required=not default, metavar="PATH", help=meaning
    )
