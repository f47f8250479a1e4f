"""Writing the tidy CSV: `time`, then one kW column per node; a blank is a gap."""

import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from feedercast.gateway.tidy import NODE_MARK
from feedercast_sim.readers.cells import BATCH_CELLS
from feedercast_sim.readers.meanings import meaning_of, says
from feedercast_sim.readers.times import is_stamp

_LABELS = "flags?|status|quality|tz|offset|timezone"


def write_tidy(load_kw: pd.DataFrame, path: Path) -> None:
    """Gzipped if the name says so."""
    times = np.datetime_as_string(pd.DatetimeIndex(load_kw.index).tz_convert(None).to_numpy(), "s", "UTC")
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(["time", *map(_heading, load_kw.columns)])
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    count = 1 + BATCH_CELLS // len(load_kw.columns)
    with gzip.open(path, "wb", 6) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        file.write(header.getvalue().encode())
        for rows in (slice(first, first + count) for first in range(0, len(times), count)):
            kw = load_kw.iloc[rows].to_numpy().T
            kw = np.where(abs(kw) < 1e6, kw.round(9), kw.round(6)) + 0.0  # with no rounding errors, and no -0
            columns = [pa.array(times[rows]), *(pa.array(each, from_pandas=True) for each in kw)]
            pyarrow.csv.write_csv(pa.table(columns, [""] * len(columns)), file, options)


def _heading(node: str) -> str:
    """Such that it reads back as that node, whatever the others are called."""
    meaning = meaning_of(node)
    says_load = meaning.quantity in (None, "power") and not meaning.is_doubtful
    is_part = meaning.phase or meaning.flow in ("import", "export")
    has_unit = meaning.unit and not node.lower().endswith("_kw")
    is_label = node.lower() == "time" or is_stamp(node) or says(node, _LABELS)
    if not says_load or is_part or has_unit or is_label or node.endswith(NODE_MARK):
        node += NODE_MARK
    # A space keeps a spreadsheet from running a name as a formula, and readers trim it off again.
    return f" {node}" if node.startswith(("=", "+", "-", "@")) else node
