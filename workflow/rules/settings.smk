# Check the config, and define the constants and functions that all rules use.

import os
import re
import sys
import time
from pathlib import Path

import yaml

from slacc import __version__
from slacc._files import write_text
from slacc.exceptions import InputError
from slacc.kinds import space_of
from slacc.pipeline.config import ALL_REPRESENTATIONS, Config, merged, read_schema
from slacc.pipeline.planning import SOURCE_RECORD, Plan, check_results, errors_since, fingerprint

# The defaults are not read with `configfile:`, which Snakemake skips in a module with a config.
DEFAULTS = yaml.safe_load(Path(workflow.source_path("../../config/config.yaml")).read_text("utf-8"))
SCHEMA = read_schema(Path(workflow.source_path("../schemas/config.schema.yaml")))

try:
    MAIN = Config(merged(DEFAULTS, config), SCHEMA)
    check_results(MAIN, Path("results", MAIN.name))
    PLANS = {MAIN.name: Plan(MAIN)}  # by the wildcard `analysis`
    PLANS[MAIN.name].files  # An error in the table is reported here.
except InputError as error:
    raise WorkflowError(str(error)) from None

RESULTS = "results/{analysis}"
WORK = f"{RESULTS}/work"
LOGS = f"{RESULTS}/logs"
STARTED = time.time()


wildcard_constraints:
    analysis="|".join(map(re.escape, PLANS)),
    representation="|".join(ALL_REPRESENTATIONS),
    space="|".join(dict.fromkeys(map(space_of, ALL_REPRESENTATIONS))),
    study="estimation|selection|initialization",
    subject=r"[^/]+",
    n_patterns=r"\d+",
    number=r"\d+",
    total=r"\d+",
    tasks=r"\d+(\+\d+)*",
    start=r"\d+",
    stop=r"\d+",


def config_of(wildcards):
    return PLANS[wildcards.analysis].config


def setting(key):
    """Make a param of a setting or a section, such as "selection.rule"."""
    return lambda wildcards: config_of(wildcards)[key]


def untracked(key):
    """Make a param whose edit reruns nothing. Snakemake tracks no function that takes `input`."""
    return lambda wildcards, input: config_of(wildcards)[key]


def integer(wildcard):
    return lambda wildcards: int(wildcards[wildcard])


def tasks(wildcards):
    return [int(number) for number in wildcards.tasks.split("+")]


def record_source():
    data = {"source": MAIN.source, "study": {"table": MAIN["study.table"]}}
    write_text(yaml.safe_dump(data), Path("results", MAIN.name, SOURCE_RECORD))


def show_errors():
    """Repeat the jobs' own messages last, where Snakemake's output does not bury them."""
    for message in errors_since(STARTED, Path("results", MAIN.name).rglob("*.log")):
        print(f"\n{message}\n", file=sys.stderr)
