"""Call the workflow's first steps in this process, which is quicker than Snakemake."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from slacc.checking import Checks, holding
from slacc.pipeline import fit_steps, read_steps
from slacc.pipeline.config import analyses, merged, read_schema
from slacc.pipeline.job import Job, read_result, save_result

ROOT = Path(__file__).parents[1]
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
AS_TEXT = {"dtype": {"subject": str, "site": str}, "keep_default_na": False, "na_values": [""]}


def checked_config(changes):
    defaults = yaml.safe_load((ROOT / "config/config.yaml").read_text())
    main, *_ = analyses(merged(defaults, changes), read_schema(SCHEMA)).values()
    return main


def call(step, inputs, outputs, checks=None, **params):
    """Run one step as its rule would, but leave its findings and errors to the caller."""
    result = step(Job(inputs, outputs, params, checks or Checks()))
    if "result" in outputs:
        save_result(result, outputs["result"])


def list_scans(config, result):
    call(read_steps.list_scans, {}, {"result": result}, listing=config.listing, download={})


def run_cohort(folder, table="subjects.tsv", n_shards=0, where=(), **study):
    """List, read and check a study in `folder`/work. Returns the cohort table and the matrices."""
    study = {"table": str(folder / table), **study}
    config = checked_config({"source": "study", "study": study, "where": [*where]})
    work = folder / "work"
    listed = {"listed": work / "listed"}
    saved = {name: work / name for name in ("cohort", "matrices")}
    tables = {name: work / name for name in ("table", "checksums")}
    list_scans(config, work / "listed")

    reading = {"reading": config.reading, "terms": config.terms}
    shards = [work / str(number) for number in range(n_shards)]
    for k, shard in enumerate(shards):
        call(read_steps.read_shard, listed, {"shard": shard}, **reading, shard=k, shards=n_shards)
    reading |= {"min_site_size": 1, "harvard_oxford": False, "formats": []}
    outputs = {"result": saved["cohort"], "matrices": saved["matrices"]}
    call(read_steps.read_scans, listed | {"parts": shards}, outputs, **reading)
    call(read_steps.cohort, saved, tables, keeps_missing=study.get("missing") == "keep")
    with holding():
        call(fit_steps.check_study, saved, outputs, design=config.design, output=config["output"])
    return pd.read_table(tables["table"], **AS_TEXT), np.load(saved["matrices"])


def jobs_in(output):
    """Count the jobs of each rule that Snakemake has announced."""
    names = re.findall(r"^(?:local)?(?:rule|checkpoint) (\w+):", output, re.MULTILINE)
    return Counter(name for name in names if name != "all")


def passed_on(value, folder):
    """Return a result as a later job reads it."""
    save_result(value, folder / "result.json")
    return read_result(folder / "result.json")
