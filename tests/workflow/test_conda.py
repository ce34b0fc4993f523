"""The jobs' conda environment."""

import json
import re
import tomllib

import pandas as pd
import pytest
import yaml
from support import ROOT, read, snakemake


def test_it_has_each_dependency_of_the_jobs_at_one_version():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    needed = {re.match(r"[\w-]+", each)[0] for each in declared} - {"snakemake", "typer"}
    *from_conda, from_pip = yaml.safe_load((ROOT / "envs/slacc.yaml").read_text())["dependencies"]
    assert all(each.startswith("conda-forge::") for each in from_conda)
    pinned = re.findall(r"([\w-]+?)(?:-base)?==?\d", " ".join([*from_conda, *from_pip["pip"]]))
    assert set(pinned) - {"python"} == needed


@pytest.mark.conda
def test_the_demo_gives_the_same_numbers_in_it(tmp_path):
    demo = yaml.safe_load((ROOT / "config/demo.yaml").read_text())
    plain, conda = tmp_path / "plain", tmp_path / "conda"
    snakemake(plain, demo)
    said = snakemake(conda, demo, "--software-deployment-method", "conda")
    assert "Activating conda environment" in said
    records = [
        json.loads(path.read_text()) for path in conda.glob(".snakemake/conda/*/conda-meta/*.json")
    ]
    assert {record["url"].split("/")[-3] for record in records} == {"conda-forge"}
    version = next(record["version"] for record in records if record["name"] == "pandas")
    assert f"pandas {version}" in (conda / "results/demo/report.html").read_text()

    tables = {path.relative_to(plain) for path in plain.glob("results/**/*.tsv")}
    assert len(tables) > 600
    for name in tables - {next(name for name in tables if name.name == "checksums.tsv")}:
        # The two builds of the numerical libraries round differently.
        pd.testing.assert_frame_equal(
            read(conda / name), read(plain / name), rtol=1e-6, atol=1e-6, obj=str(name)
        )
