# Settle the cohort, and compute its connectivity.


rule cohort:
    input:
        roster=rules.roster.output.roster,
        scans=expand(rules.parcellate.output.scan, subject=IMAGES),
    output:
        table=f"{RESULTS}/cohort.tsv",
        checksums=f"{RESULTS}/checksums.tsv",
        cohort=f"{WORK}/cohort.json",
        matrices=f"{WORK}/matrices.npy",
    log:
        f"{LOGS}/cohort.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600, 2.5, listed_files),
        runtime=minutes(15, 30, listed_files),
    params:
        step=step("cohort.cohort"),
        harvard_oxford=CONFIG.harvard_oxford,
        reading=verbatim(CONFIG.reading()),
        min_site_size=CONFIG[CONFIG.source].get("min_site_size", 1),
        # A user's covariates are checked here, so that all the problems come in one message.
        formula=verbatim(CONFIG.formula if CONFIG.source == "study" else ""),
    script:
        STEP


rule connectivity:
    input:
        cohort=rules.cohort.output.cohort,
        matrices=rules.cohort.output.matrices,
    output:
        edges=f"{WORK}/{{representation}}/edges.npy",
    log:
        f"{LOGS}/connectivity/{{representation}}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(400, 2.5),
        runtime=minutes(5, 10),
    params:
        step=step("cohort.connectivity"),
        representation=lambda wildcards: wildcards.representation,
        log_offset=lambda wildcards: CONFIG.log_offset(wildcards.representation),
    script:
        STEP


rule regions:
    input:
        unpack(region_sources),
        cohort=rules.cohort.output.cohort,
    output:
        regions=f"{RESULTS}/regions.tsv",
    log:
        f"{LOGS}/regions.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        step=step("cohort.regions"),
    script:
        STEP
