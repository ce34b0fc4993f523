"""Time whole jobs, from files to files: the commands, the workflow, and today's ComBat script."""

import argparse
import os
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

from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat
from slacc.evaluation.statistics import mean_f, strongest_edges, variance_f
from slacc.formats.npy import ArrayWriter
from slacc.formats.writers import LabelledWriter
from slacc.model.design import Design
from slacc.model.inputs import Sample

_SITES, _NETWORKS, _TIME_POINTS = 20, 17, 200
_HELD_OUT, _COMBAT_SCANS = 2000, 5000
_ROOT = Path(__file__).parents[1]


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
        writer = ArrayWriter if path.suffix == ".npy" else LabelledWriter
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(writer.encode(matrix, names))
    columns = ["subject", "site", "path", "age", "sex"]
    pd.DataFrame(rows, columns=columns).to_csv(table, sep="\t", index=False)
    return table


def measured(command: list[str], folder: Path, source: Path) -> dict[str, float]:
    """Run a command with the package in `source`. Memory is summed over its processes."""
    started, before = time.perf_counter(), sum(os.times()[2:4])
    memory = disk = 0
    with (folder / "log.txt").open("w") as log:
        variables = os.environ | {"PYTHONPATH": str(source)}
        process = psutil.Popen(command, cwd=folder, env=variables, stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                family = [process, *process.children(recursive=True)]
                memory = max(memory, sum(each.memory_info().rss for each in family))
                disk = max(disk, working_files(process.pid))
            time.sleep(0.2)
    if process.returncode:
        sys.exit((folder / "log.txt").read_text()[-3000:])
    return {
        "seconds": time.perf_counter() - started,
        "CPU seconds": sum(os.times()[2:4]) - before,
        "GB of memory": memory / 1e9,
        "GB of working disk": disk / 1e9,
    }


def working_files(pid: int) -> int:
    """Add up the large files that a Linux process has open, including those without a name."""
    files = [path.stat() for path in Path(f"/proc/{pid}/fd").iterdir()]
    return sum({each.st_ino: each.st_size for each in files if each.st_size > 1e8}.values())


def held_out(folder: Path, n: int, n_regions: int, model: Path) -> pd.DataFrame:
    """Apply a model to further scans, and compare its files with ComBat's result."""
    table = pd.read_csv(write_study(folder, n + _HELD_OUT, n_regions, "npy"), sep="\t", dtype=str)
    table[n:].to_csv(new := folder / "held-out.tsv", sep="\t", index=False)
    out = model.parent / "held-out"
    command = ["apply", str(model), str(new), "--out", str(out), "--format", "npy"]
    subprocess.run([sys.executable, "-m", "slacc", *command], check=True, capture_output=True)

    def read(rows: pd.DataFrame, parent: Path) -> Sample:
        layout = Layout(n_regions)
        edges = np.array([np.arctanh(layout.edges(np.load(parent / p))) for p in rows["path"]])
        return Sample(
            edges, rows["site"].to_numpy(str), rows[["age", "sex"]].astype({"age": float})
        )

    train, test = read(table[: min(n, _COMBAT_SCANS)], folder), read(table[n:], folder)
    results = {
        "raw": test.edges,
        "ComBat": fit_combat(train, Design.learn("age + sex", train.covariates))(test),
        "slacc": read(pd.read_csv(out / "subjects.tsv", sep="\t"), out).edges,
    }
    strong = strongest_edges(test.edges.mean(axis=0))
    return pd.DataFrame(
        {
            name: {
                "mean F": np.median(mean_f(edges, test.sites)),
                "variance F": np.median(variance_f(edges, test.sites)),
                "strong F": np.median(mean_f(edges[:, strong], test.sites)),
            }
            for name, edges in results.items()
        }
    )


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
    parser.add_argument("--source", type=Path, default=_ROOT, help="a checkout of another release")
    parser.add_argument("--held-out", action="store_true", help="check the model; needs npy")
    options = parser.parse_args()
    folder = options.folder.absolute()
    table = write_study(folder, options.subjects, options.regions, options.format)
    for job in options.jobs:
        shutil.rmtree(out := folder / "out", ignore_errors=True)
        out.mkdir()
        found = measured(
            command_of(job, table, out, options.format), out, options.source.absolute()
        )
        print(
            f"{job}:", ", ".join(f"{value:.2f} {unit}" for unit, value in found.items()), flush=True
        )
        if options.held_out:
            print(held_out(folder, options.subjects, options.regions, out / "model.npz").round(3))
        for log in sorted(out.glob("results/*/logs/**/*.log")):
            print(f"  {log.relative_to(out / 'results/study/logs')}: {log.read_text().strip()}")


if __name__ == "__main__":
    main()
