# Read the scans, decide which are included, and describe the regions.


# Only a study of more than `scans_per_job` scans has these jobs.
use rule step as read_shard with:
    input:
        scan_list=rules.list_scans.output.scan_list,
    output:
        shard=temp(f"{WORK}/shards/{{number}}-of-{{stop}}.arrays"),
    log:
        f"{LOGS}/read_shard/{{number}}-of-{{stop}}.log",
    resources:
        mem_mb=memory(600, 1, PLAN.reading_megabytes),
        runtime=minutes(10, 30, PLAN.shard_megabytes),
    params:
        step="read_steps.read_shard",
        number=integer("number"),
        n_shards=integer("stop"),
        reading=verbatim(CONFIG.reading()),
        formula=verbatim(CONFIG.terms),


use rule step as cohort with:
    input:
        scan_list=rules.list_scans.output.scan_list,
        scans=expand(rules.parcellate.output.scan, subject=IMAGES),
        shards=expand(
            rules.read_shard.output.shard,
            number=range(PLAN.reading_shards),
            stop=PLAN.reading_shards,
        ),
    output:
        table=f"{RESULTS}/cohort.tsv",
        checksums=f"{RESULTS}/checksums.tsv",
        cohort=f"{WORK}/cohort.json",
        matrices=f"{WORK}/matrices.npy",
        warnings=f"{WORK}/warnings/cohort.txt",
    log:
        f"{LOGS}/cohort.log",
    resources:
        mem_mb=memory(600, 1, PLAN.reading_megabytes),
        runtime=minutes(15, 30, listed_files),
    params:
        step="read_steps.cohort",
        harvard_oxford=CONFIG.harvard_oxford,
        reading=verbatim(CONFIG.reading()),
        min_site_size=CONFIG[CONFIG.source].get("min_site_size", 1),
        # A user's covariates are checked here, so that all the problems come in one message.
        formula=verbatim(CONFIG.terms if CONFIG.source == "study" else ""),


use rule step as regions with:
    input:
        unpack(region_sources),
        cohort=rules.cohort.output.cohort,
    output:
        regions=f"{RESULTS}/regions.tsv",
    log:
        f"{LOGS}/regions.log",
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        **as_params(region_files()),
        step="read_steps.regions",
