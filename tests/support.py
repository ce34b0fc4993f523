"""Studies with a known truth, in memory and on disk, and ways to run the product."""

import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from steps import checked_config as checked_config
from steps import run_cohort as run_cohort

from slacc.formats.record import NO_HINTS, read_record
from slacc.harmonizing.estimator import inputs_for
from slacc.model.inputs import Sample
from slacc.study.scans import from_record

ROOT = Path(__file__).parents[1]
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
FORMULA = "age + sex"


@dataclass(frozen=True)
class Study(Sample):
    patterns: np.ndarray
    age_effect: np.ndarray

    def but(self, **changes):
        return replace(self, **changes).arguments


def lower(matrices, diagonal=False):
    rows, columns = np.tril_indices(matrices.shape[-1], 0 if diagonal else -1)
    return matrices[..., rows, columns]


def square(edges, size):
    matrices = np.zeros((*edges.shape[:-1], size, size))
    rows, columns = np.tril_indices(size, -1)
    matrices[..., rows, columns] = matrices[..., columns, rows] = edges
    return matrices


def make_study(n=120, sites=3, seed=0, site_effect=1.0, outside=0.15):
    """12 regions and 3 patterns, with site effects inside and outside the patterns' span."""
    rng = np.random.default_rng(seed)
    patterns = np.kron(np.eye(3), np.ones((4, 1))) * rng.uniform(0.6, 1, (12, 1))
    patterns /= np.linalg.norm(patterns, axis=0)
    products = lower(np.einsum("vl,wl->lvw", patterns, patterns))
    site, age, slopes = np.arange(n) % sites, rng.normal(30, 8, n), np.array([0.2, -0.1, 0])
    spread = np.exp(site_effect * np.linspace(-0.4, 0.4, sites))[site, None]
    scores = np.outer(age - 30, slopes) + spread * rng.normal(0, [3, 2.5, 2], (n, 3))
    scores += site_effect * rng.normal(0, 2, (sites, 3))[site]
    edges = 0.3 + scores @ products + spread * rng.normal(0, 0.3, (n, 66))
    edges += site_effect * rng.normal(0, outside, (sites, 66))[site]
    covariates = pd.DataFrame(
        {"age": age, "sex": rng.choice(["F", "M"], n)}, index=[f"s{i:03d}" for i in range(n)]
    )
    return Study(edges, np.array(list("ABCDEFGH"))[site], covariates, patterns, slopes @ products)


def reference_sample(reference, part, diagonal=False):
    values = reference[part]
    rows, columns = np.tril_indices(12)
    edges = np.array(values["entries"])[:, (rows != columns) | diagonal]
    covariates = pd.DataFrame({"age": values["age"], "sex": values["sex"]})
    return Sample(edges, np.array(values["site"]), covariates)


def make_series(rng, site=0, n_regions=8, length=60):
    mixing = np.eye(n_regions) + np.kron(np.eye(2), np.ones((n_regions // 2,) * 2)) * rng.uniform(
        0.1, 0.5
    )
    return (
        rng.normal(size=(length, n_regions)) @ mixing + 0.5 * site * rng.normal(size=(length, 1))
    ).round(6)


REGIONS = [f"R{i}" for i in range(8)]


def write_study(folder, n=24, sites=("A", "B"), seed=0, ids=None):
    """Series with named regions. Returns the subjects table, and each subject's correlations."""
    rng = np.random.default_rng(seed)
    (folder / "files").mkdir(parents=True, exist_ok=True)
    rows, correlations = [], []
    for i in range(n):
        series = make_series(rng, i % len(sites))
        pd.DataFrame(series, columns=REGIONS).to_csv(
            folder / f"files/{i}.tsv", sep="\t", index=False
        )
        correlations.append(np.corrcoef(series.T))
        subject = ids[i] if ids and i < len(ids) else f"{i:07d}"
        age, sex = round(rng.uniform(10, 60), 1), "FM"[i // len(sites) % 2]
        rows.append((subject, sites[i % len(sites)], f"files/{i}.tsv", age, sex))
    table = pd.DataFrame(rows, columns=["subject", "site", "path", "age", "sex"])
    save(table, folder / "subjects.tsv")
    return table, np.array(correlations)


def save(table, path):
    table.to_csv(path, sep="\t", index=False)
    return path


def read(path):
    return pd.read_csv(
        path, sep="\t", dtype={"subject": str, "site": str}, keep_default_na=False, na_values=[""]
    )


def read_matrix(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def snakemake_command(folder, config, *arguments, cores=2):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "settings.yaml").write_text(yaml.safe_dump(config))
    return [
        *(sys.executable, "-m", "snakemake", *map(str, arguments)),
        *("--snakefile", str(ROOT / "Snakefile"), "--directory", str(folder)),
        *("--configfile", str(folder / "settings.yaml"), "--cores", str(cores)),
    ]


def snakemake(folder, config, *arguments, cores=2, succeeds=True, **options):
    """Run the workflow in `folder`, and return all that it printed."""
    command = snakemake_command(folder, config, *arguments, cores=cores)
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)
    output = done.stdout + done.stderr
    assert (done.returncode == 0) == succeeds, output[-4000:]
    return output


def small_config(table, **changes):
    """The least work that still runs every rule."""
    return {
        "source": "study",
        "study": {"table": str(table)},
        "connectivity": {"representations": ["fisher-z"]},
        "selection": {"candidates": [3]},
        "evaluation": {"splits": 1, "permutations": 50},
    } | changes


def contents(folder, *patterns):
    found = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    assert found
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


def read_scan(path, kind, hints=NO_HINTS):
    return from_record(read_record(path, hints), kind)


def modelled(model, X, **labels):
    """The checked values that an estimator's patterns describe."""
    options, inputs = inputs_for(model, X, **labels)
    return options.modelled(inputs)
