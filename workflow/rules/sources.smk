# List the subjects, and fetch or parcellate their files. Downloads run where Snakemake does.


rule generate_demo:
    output:
        folder=directory(f"{RESULTS}/synthetic-data"),
    log:
        f"{LOGS}/generate_demo.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(10),
    params:
        step=step("sources.generate_demo"),
        n_subjects=CONFIG["demo"]["n_subjects"],
        seed=CONFIG["seed"],
    script:
        STEP


if CONFIG.source == "abide":

    rule roster:
        output:
            roster=f"{WORK}/roster.json",
        log:
            f"{LOGS}/roster.log",
        localrule: True
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=memory(600),
            runtime=minutes(120),
        params:
            step=step("sources.list_abide", untracked=["download"]),
            source=verbatim(CONFIG["abide"]["source"]),
            files=CONFIG.abide_files,
            cohort=verbatim(CONFIG.abide_rules),
            allow_missing=CONFIG["abide"]["allow_missing"],
        script:
            STEP

else:

    rule roster:
        input:
            also_demo=rules.generate_demo.output.folder if CONFIG.source == "demo" else [],
        output:
            roster=f"{WORK}/roster.json",
        log:
            f"{LOGS}/roster.log",
        localrule: True
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=memory(600),
            runtime=minutes(10),
        params:
            step=step("sources.list_table"),
            table=verbatim(TABLE),
            reading=verbatim(CONFIG.reading("roster")),
            formula=verbatim(CONFIG.formula),
            also_edits=table_state,
        script:
            STEP


rule fetch_atlas:
    input:
        # By name: ancient() on a rule's output would mark it so for every other rule too.
        also_roster=ancient(f"{WORK}/roster.json"),
    output:
        found=f"{WORK}/atlas.json",
    log:
        f"{LOGS}/fetch_atlas.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(10),
    params:
        step=step("sources.fetch_atlas", untracked=["download"]),
        source=verbatim(CONFIG["abide"]["source"]),
        required=CONFIG.kind == "image",
    script:
        STEP


rule fetch_image:
    output:
        image=temp(directory(f"{WORK}/images/{{subject}}")),
    log:
        f"{LOGS}/fetch_image/{{subject}}.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(60),
    params:
        step=step("sources.fetch_image", untracked=["download"]),
        source=verbatim(CONFIG["abide"]["source"]),
        name=lambda wildcards: subject_of(wildcards)["path"],
        allow_missing=CONFIG["abide"]["allow_missing"],
    script:
        STEP


rule parcellate:
    """Its priority makes Snakemake use and delete an image before it fetches more."""
    input:
        unpack(parcellation_inputs),
    output:
        scan=f"{WORK}/scans/{{subject}}.npz",
    log:
        f"{LOGS}/parcellate/{{subject}}.log",
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(800, 3, one_image),
        runtime=minutes(5, 5, one_image),
    params:
        step=step("sources.parcellate"),
        subject=subject_of,
        reading=verbatim(CONFIG.reading("parcellate")),
        also_edits=image_state,
    script:
        STEP
