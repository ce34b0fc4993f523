"""Time whole jobs, from files to files: the commands, the workflow, and today's ComBat script."""

import argparse
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import yaml

from slacc.formats.writers import write_matrix

_SITES, _NETWORKS, _TIME_POINTS = 20, 17, 200


def write_study(folder: Path, n: int, n_regions: int, suffix: str) -> Path:
    """Correlations of series with networks, an age effect, and a gain and an artefact by site."""
    table = folder / f"{n}x{n_regions}-{suffix}.tsv"
    files, names = folder / f"{n_regions}-{suffix}", [f"R{i}" for i in range(n_regions)]
    files.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    loadings = np.eye(_NETWORKS)[np.arange(n_regions) % _NETWORKS] + 0.15
    gains = np.exp(rng.normal(0, 0.15, (_SITES, _NETWORKS)))
    artefacts = rng.normal(0, 0.5, (_SITES, n_regions)) * (rng.random((_SITES, n_regions)) < 0.25)
    rows = []
    for row in range(n):
        rng, site, path = np.random.default_rng([1, row]), row % _SITES, files / f"{row}.{suffix}"
        age, sex = rng.uniform(8, 60), rng.choice(["F", "M"])
        rows.append((f"{row:05d}", f"site{site}", path.relative_to(folder), round(age, 1), sex))
        if path.exists():  # a smaller study's
            continue
        strengths = gains[site] * np.exp(rng.normal(0, 0.2, _NETWORKS))
        strengths[0] *= np.exp(-0.01 * (age - 30))
        sources = np.column_stack([loadings * strengths, artefacts[site]])
        series = sources @ rng.standard_normal((_NETWORKS + 1, _TIME_POINTS))
        matrix = np.corrcoef(series + rng.standard_normal(series.shape))
        write_matrix(matrix, names, path)
    columns = ["subject", "site", "path", "age", "sex"]
    pd.DataFrame(rows, columns=columns).to_csv(table, sep="\t", index=False)
    return table


def measured(command: list[str], folder: Path) -> str:
    """Wall time, and the peak of the resident memory that the process and its children sum to."""
    started, peak = time.perf_counter(), 0
    with (folder / "log.txt").open("w") as log:
        process = psutil.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.1)
    if process.returncode:
        sys.exit((folder / "log.txt").read_text()[-3000:])
    return f"{time.perf_counter() - started:.1f} s, {peak / 1e9:.2f} GB"


def command_of(job: str, table: Path, out: Path, suffix: str) -> list[str]:
    if job == "baseline":
        return [sys.executable, str(Path(__file__).with_name("baseline.py")), str(table), str(out)]
    slacc = [sys.executable, "-m", "slacc"]
    if job != "workflow":
        options = ["--patterns", "20", "--representation", job, "--format", suffix]
        return [*slacc, "harmonize", str(table), "--out", str(out), *options]
    settings = {
        "source": "study",
        "study": {"table": str(table)},
        "connectivity": {"representations": ["spectral"]},
        "model": {"tol": 0.1},  # this run is for the jobs' memory, which iterations do not add to
        "selection": {"candidates": [20], "halvings": 1},
        "consensus": {"resamples": 2},
        "evaluation": {"splits": 1, "permutations": 100},
        "output": {"format": suffix},
    }
    (out / "settings.yaml").write_text(yaml.safe_dump(settings))
    return [*slacc, "run", "--cores", "2", "--configfile", "settings.yaml"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the inputs, which stay, and the outputs")
    parser.add_argument("subjects", type=int)
    parser.add_argument("regions", type=int)
    parser.add_argument("format", choices=["tsv", "npy"])
    parser.add_argument("jobs", nargs="+", choices=["baseline", "fisher-z", "spectral", "workflow"])
    options = parser.parse_args()
    folder = options.folder.absolute()
    table = write_study(folder, options.subjects, options.regions, options.format)
    for job in options.jobs:
        shutil.rmtree(out := folder / "out", ignore_errors=True)
        out.mkdir()
        print(f"{job}: {measured(command_of(job, table, out, options.format), out)}", flush=True)
        for log in sorted(out.glob("results/*/logs/**/*.log")):
            print(f"  {log.relative_to(out / 'results/study/logs')}: {log.read_text().strip()}")


if __name__ == "__main__":
    main()
