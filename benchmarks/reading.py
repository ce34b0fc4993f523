"""Time the reading of clean text files, side by side with an earlier release."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
# Each release runs in a process of its own. Processor time is least disturbed by other work.
TIMER = """
import sys, time, warnings
from slacc import read_study
warnings.simplefilter("ignore")
for line in sys.stdin:
    table, kind, stack = line.rstrip("\\n").split("\\t")
    start = time.process_time()
    read_study(table, input=kind, stack=stack or None)
    print(time.process_time() - start, flush=True)
"""
STUDIES = {  # the layout, and the numbers of scans and of regions
    "Series, 111 regions": ("series", 100, 111),
    "Series, 400 regions": ("series", 30, 400),
    "Matrices, 111 regions": ("matrices", 100, 111),
    "Matrices, 400 regions": ("matrices", 20, 400),
    "Edge lists, 111 regions": ("edge lists", 15, 111),
    "Wide table, 111 regions": ("wide table", 100, 111),
}


def write_study(folder: Path, layout: str, n_scans: int, n_regions: int) -> str:
    """Write a study's files, and return the line that asks a timer to read it."""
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
    stack = ""
    if rows:
        stack = "wide.tsv"
        columns = [f"{a}-{b}" for a, b in zip(names[first], names[second], strict=True)]
        pd.DataFrame(rows, table["subject"], columns).to_csv(folder / stack, sep="\t")
    else:
        table["path"] = table["subject"] + ".tsv"
    table.to_csv(folder / "subjects.tsv", sep="\t", index=False)
    kind = "timeseries" if layout == "series" else "correlation"
    return f"{folder / 'subjects.tsv'}\t{kind}\t{stack}\n"


def start_timer(release: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(release), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", TIMER],
        cwd=release,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds(timer: subprocess.Popen[str], request: str) -> float:
    assert timer.stdin and timer.stdout
    timer.stdin.write(request)
    timer.stdin.flush()
    return float(timer.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a folder that holds that release's `slacc`")
    parser.add_argument("--repeats", type=int, default=7, help="the quickest of these counts")
    arguments = parser.parse_args()
    if not (arguments.earlier / "slacc/__init__.py").is_file():
        parser.error(f"{arguments.earlier} holds no package `slacc`")
    print("| Files | Earlier, ms a scan | Now, ms a scan | Ratio |\n|---|---|---|---|")
    with (
        tempfile.TemporaryDirectory() as folder,
        start_timer(arguments.earlier.resolve()) as earlier,
        start_timer(ROOT) as current,
    ):
        for title, (layout, n_scans, n_regions) in STUDIES.items():
            request = write_study(Path(folder, title), layout, n_scans, n_regions)
            times = [
                (seconds(earlier, request), seconds(current, request))
                for _ in range(arguments.repeats)
            ]
            before, now = 1000 * np.min(times, axis=0) / n_scans
            print(f"| {title} | {before:.1f} | {now:.1f} | {now / before:.2f} |", flush=True)


if __name__ == "__main__":
    main()
