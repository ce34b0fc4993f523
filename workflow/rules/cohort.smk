# Settle the cohort, and describe its regions.


use rule step as cohort with:
    input:
        roster=rules.roster.output.roster,
        scans=expand(rules.parcellate.output.scan, subject=IMAGES),
    output:
        table=f"{RESULTS}/cohort.tsv",
        checksums=f"{RESULTS}/checksums.tsv",
        cohort=f"{WORK}/cohort.json",
        matrices=f"{WORK}/matrices.npy",
        warnings=f"{WORK}/warnings/cohort.txt",
    log:
        f"{LOGS}/cohort.log",
    resources:
        mem_mb=memory(600, 2.5, listed_files),
        runtime=minutes(15, 30, listed_files),
    params:
        harvard_oxford=CONFIG.harvard_oxford,
        reading=verbatim(CONFIG.reading()),
        min_site_size=CONFIG[CONFIG.source].get("min_site_size", 1),
        # A user's covariates are checked here, so that all the problems come in one message.
        formula=verbatim(CONFIG.formula if CONFIG.source == "study" else ""),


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
