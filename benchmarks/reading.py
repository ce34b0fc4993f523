"""Time the reading of clean text files, beside pandas, which only parses them."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc import read_study

STUDIES = {  # the layout, and the numbers of scans and of regions
    "Series, 111 regions": ("series", 100, 111),
    "Series, 400 regions": ("series", 30, 400),
    "Matrices, 111 regions": ("matrices", 100, 111),
    "Matrices, 400 regions": ("matrices", 20, 400),
    "Edge lists, 111 regions": ("edge lists", 15, 111),
    "Wide table, 111 regions": ("wide table", 100, 111),
}


def write_study(folder: Path, layout: str, n_scans: int, n_regions: int) -> dict[str, Any]:
    """Write a study's files, and return the options that read it."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    names = np.array([f"Region{i}" for i in range(n_regions)])
    first, second = np.triu_indices(n_regions, 1)
    table = pd.DataFrame({"subject": [f"s{i}" for i in range(n_scans)], "site": "A"})
    rows = []
    for subject in table["subject"]:
        series = rng.normal(size=(200, n_regions))
        matrix = np.asarray(np.corrcoef(series.T)).round(6)
        path = folder / f"{subject}.tsv"
        if layout == "series":
            pd.DataFrame(series.round(6), columns=names).to_csv(path, sep="\t", index=False)
        elif layout == "matrices":
            pd.DataFrame(matrix, names, names).to_csv(path, sep="\t")
        elif layout == "edge lists":
            edges = {"source": names[first], "target": names[second], "r": matrix[first, second]}
            pd.DataFrame(edges).to_csv(path, sep="\t", index=False)
        else:
            rows.append(matrix[first, second])
    stack = None
    if rows:
        stack = "wide.tsv"
        columns = [f"{a}-{b}" for a, b in zip(names[first], names[second], strict=True)]
        pd.DataFrame(rows, table["subject"], columns).to_csv(folder / stack, sep="\t")
    else:
        table["path"] = table["subject"] + ".tsv"
    table.to_csv(folder / "subjects.tsv", sep="\t", index=False)
    kind = "timeseries" if layout == "series" else "correlation"
    return {"input": kind, "stack": stack}


def parse(folder: Path) -> None:
    for path in folder.iterdir():
        pd.read_table(path)


def seconds(function: Callable[[], object]) -> float:
    """Measure processor time, which other work disturbs least."""
    started = time.process_time()
    function()
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7, help="the quickest of these counts")
    repeats = parser.parse_args().repeats
    print("| Files | slacc, ms a scan | pandas, ms a scan |\n|---|---|---|")
    for title, (layout, n_scans, n_regions) in STUDIES.items():
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name, "study")
            options = write_study(folder, layout, n_scans, n_regions)
            read = partial(read_study, folder / "subjects.tsv", **options)
            times = [(seconds(read), seconds(partial(parse, folder))) for _ in range(repeats)]
        ours, theirs = 1000 * np.min(times, axis=0) / n_scans
        print(f"| {title} | {ours:.1f} | {theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
