# Read the scans, decide which are included, describe them, and check the study.


# Only a study of more than `scans_per_job` scans has these jobs.
use rule step as read_shard with:
    input:
        listed=rules.list_scans.output.result,
    output:
        shard=temp(f"{WORK}/shards/{{number}}-of-{{total}}.arrays"),
    log:
        f"{LOGS}/read_shard/{{number}}-of-{{total}}.log",
    resources:
        mem_mb=memory(600, 1, being_read),
        runtime=minutes(10, 30, listed_files),
    params:
        step="read_steps.read_shard",
        shard=integer("number"),
        shards=integer("total"),
        reading=lambda w: config_of(w).reading,
        terms=lambda w: config_of(w).terms,


use rule step as read_scans with:
    input:
        listed=rules.list_scans.output.result,
        parts=scan_parts,
        earlier_warnings=[rules.list_scans.output.warnings],
    output:
        result=f"{WORK}/cohort.json",
        matrices=f"{WORK}/matrices.npy",
        warnings=f"{WORK}/warnings/cohort.txt",
    log:
        f"{LOGS}/read_scans.log",
    resources:
        mem_mb=memory(600, 1, being_read),
        runtime=minutes(30, 30, listed_files),
    params:
        step="read_steps.read_scans",
        reading=lambda w: config_of(w).reading,
        terms=lambda w: config_of(w).terms,
        harvard_oxford=lambda w: config_of(w).harvard_oxford,
        allow_missing=lambda w: config_of(w).data.get("allow_missing"),
        min_site_size=lambda w: config_of(w).data["min_site_size"],
        formats=lambda w, input: [config_of(w)["output.format"]] * len(config_of(w).representations),


use rule step as cohort with:
    input:
        cohort=the_cohort,
    output:
        table=f"{RESULTS}/cohort.tsv",
        checksums=f"{RESULTS}/checksums.tsv",
    log:
        f"{LOGS}/cohort.log",
    localrule: True
    params:
        step="read_steps.cohort",
        keeps_missing=lambda w: config_of(w).data.get("missing") == "keep",


use rule step as regions with:
    input:
        cohort=the_cohort,
    output:
        regions=f"{RESULTS}/regions.tsv",
    log:
        f"{LOGS}/regions.log",
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        step="read_steps.regions",
        atlas=lambda w: config_of(w).reading["atlas"] and PLANS[w.analysis].parcellation["atlas"],
        harvard_oxford=lambda w: config_of(w).harvard_oxford,
        tables=region_tables,
        also_edits=lambda w: fingerprint([config_of(w)["regions"]]),


use rule step as check_study with:
    input:
        cohort=the_cohort,
        matrices=the_matrices,
        earlier_warnings=reading_warnings,
        also_table=rules.cohort.output.table,  # A stop may refer to it.
    output:
        result=f"{WORK}/checked.json",
        warnings=f"{WORK}/warnings/check.txt",
    log:
        f"{LOGS}/check_study.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(5, 5),
    params:
        step="fit_steps.check_study",
        design=lambda w: config_of(w).design,
        output=untracked("output"),
        allow=setting("allow"),
        strict=setting("strict"),


CHECKED = rules.check_study.output.result
MAIN_CHECKED = (
    f"results/{MAIN.name}/work/checked.json"  # The splits are drawn from it, in every variant.
)


use rule step as describe_study with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
        regions=rules.regions.output.regions,
        earlier_warnings=[rules.check_study.output.warnings],
    output:
        table=f"{RESULTS}/quality.tsv",
        page=f"{RESULTS}/check.html",
        text=f"{WORK}/description.txt",
    log:
        f"{LOGS}/describe_study.log",
    resources:
        mem_mb=memory(1000, 4),
        runtime=minutes(10, 10),
    params:
        step="report_steps.describe_study",
        name=lambda w: config_of(w).title,


use rule step as connectivity with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
    output:
        edges=f"{WORK}/{{space}}/edges.npy",
    log:
        f"{LOGS}/connectivity/{{space}}.log",
    resources:
        mem_mb=memory(500, 3),
        runtime=minutes(5, 10),
    params:
        step="read_steps.connectivity",
        space="{space}",
        log_offset=lambda w: config_of(w).log_offset(w.space),
