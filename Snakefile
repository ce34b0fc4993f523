from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

# Not workflow.basedir, which is the other workflow's when this one is loaded as a module.
ROOT = Path(workflow.snakefile).absolute().parent


# Anchored, so that the defaults also load under --directory.
configfile: f"{ROOT}/config/config.yaml"


include: "workflow/rules/settings.smk"
include: "workflow/rules/requests.smk"
include: "workflow/rules/step.smk"
include: "workflow/rules/sources.smk"
include: "workflow/rules/cohort.smk"
include: "workflow/rules/preparing.smk"
include: "workflow/rules/selection.smk"
include: "workflow/rules/fitting.smk"
include: "workflow/rules/patterns.smk"
include: "workflow/rules/evaluation.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/simulations.smk"


report: "workflow/report/workflow.rst"


rule all:
    default_target: True
    input:
        rules.report.output,
        rules.summarize.output,
        for_each_representation(rules.harmonize_everyone.output),
        for_each_representation(rules.fit_everyone.output.tables),


onerror:
    show_errors()
