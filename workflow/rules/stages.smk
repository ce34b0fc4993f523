# Include every stage in order.

from snakemake.utils import min_version

min_version("9.27")


include: "settings.smk"
include: "inputs.smk"
include: "requests.smk"
include: "step.smk"
include: "sources.smk"
include: "cohort.smk"
include: "fitting.smk"
include: "writing.smk"
include: "evaluation.smk"
include: "prediction.smk"
include: "report.smk"
include: "associations.smk"
include: "norms.smk"
include: "simulations.smk"
include: "targets.smk"
include: "hooks.smk"


report: "../report/workflow.rst"


if workflow.is_main_process:
    before_the_run()


onstart:
    at_the_start()


onerror:
    show_errors()
