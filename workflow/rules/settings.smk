# Check the config, and define the constants and functions that all rules use.

import re
from pathlib import Path

import yaml

from slacc import __version__
from slacc.exceptions import InputError, naming
from slacc.kinds import space_of
from slacc.pipeline import results
from slacc.pipeline.config import ALL_REPRESENTATIONS, analyses, merged, read_schema
from slacc.pipeline.planning import Plan, digest, fingerprint

# The defaults are not read with `configfile:`, which Snakemake skips in a module with a config.
DEFAULTS = yaml.safe_load(Path(workflow.source_path("../../config/config.yaml")).read_text("utf-8"))
SCHEMA = read_schema(Path(workflow.source_path("../schemas/config.schema.yaml")))

try:
    # The wildcard `analysis` is a folder in results/: that of the main analysis, or of a variant.
    PLANS = {name: Plan(each) for name, each in analyses(merged(DEFAULTS, config), SCHEMA).items()}
    MAIN = next(iter(PLANS.values())).config
    if workflow.is_main_process:
        results.check_source(MAIN, Path("results", MAIN.name))
        PLANS[MAIN.name].check()
        for plan in [*PLANS.values()][1:]:
            with naming(f"The variant {plan.config.variant!r}"):
                plan.check()
except InputError as error:
    raise WorkflowError(str(error)) from None

RESULTS = "results/{analysis}"
WORK = f"{RESULTS}/work"
LOGS = f"{RESULTS}/logs"
SCANS = "resources/scans"  # All analyses and names share the parcellated images.


wildcard_constraints:
    analysis="|".join(map(re.escape, PLANS)),
    representation="|".join(ALL_REPRESENTATIONS),
    space="|".join(dict.fromkeys(map(space_of, ALL_REPRESENTATIONS))),
    study="estimation|selection|initialization",
    scan=r"[^/]+",
    setup=r"[0-9a-f]+",
    n_patterns=r"\d+",
    number=r"\d+",
    total=r"\d+",
    tasks=r"\d+(\+\d+)*",
    start=r"\d+",
    stop=r"\d+",


def config_of(wildcards):
    return PLANS[wildcards["analysis"]].config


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
