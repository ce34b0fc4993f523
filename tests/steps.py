"""Call the workflow's first steps in this process, which is quicker than Snakemake."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from snakemake.utils import update_config

from slacc.checking import holding
from slacc.pipeline import read_steps, sources
from slacc.pipeline.config import Config

ROOT = Path(__file__).parents[1]
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
AS_TEXT = {"dtype": {"subject": str, "site": str}, "keep_default_na": False, "na_values": [""]}


def checked_config(changes):
    values = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    update_config(values, changes)
    return Config.checked(values, SCHEMA)


def run_cohort(folder, table="subjects.tsv", n_shards=0, **study):
    """The workflow's first three steps, in this process. Returns the cohort table and matrices."""
    config = checked_config({"source": "study", "study": {"table": str(folder / table), **study}})
    files = {name: folder / "work" / name for name in ("table", "checksums", "cohort", "matrices")}
    listing = {"table": str(folder / table), "reading": config.reading("roster")}
    listing |= {"formula": config.formula, "remove": config.remove, "fit_on": config.fit_on}
    sources.list_scans(folder / "work/roster", study=listing)
    settings = {"reading": config.reading(), "formula": config.terms}
    shards = [folder / f"work/{number}" for number in range(n_shards)]
    for number, shard in enumerate(shards):
        read_steps.read_shard(folder / "work/roster", shard, number, n_shards, **settings)
    settings |= {"min_site_size": 1, "harvard_oxford": False, "shards": shards}
    read_steps.cohort(folder / "work/roster", **files, **settings)
    saved = {name: files[name] for name in ("cohort", "matrices")}
    with holding():
        read_steps.check(
            **saved, checked=files["cohort"], model=config.design, output=config["output"]
        )
    return pd.read_table(files["table"], **AS_TEXT), np.load(files["matrices"])
