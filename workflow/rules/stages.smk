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
include: "simulations.smk"
include: "targets.smk"


report: "../report/workflow.rst"


forget_deleted_folders(rules.harmonize_everyone.output.warnings)


onstart:
    record_source()
    # Each submitted job starts Snakemake anew, which fails if it cannot write to its cache.
    if workflow.non_local_exec:
        os.environ.setdefault("XDG_CACHE_HOME", str(Path(".snakemake/cache").absolute()))


onerror:
    show_errors()
