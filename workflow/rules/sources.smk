# List the subjects, and fetch or parcellate their files. Downloads run where Snakemake does.


use rule step as generate_demo with:
    output:
        folder=directory(f"{RESULTS}/synthetic-data"),
    log:
        f"{LOGS}/generate_demo.log",
    localrule: True
    params:
        step="sources.generate_demo",
        n_subjects=CONFIG["demo"]["n_subjects"],
        seed=CONFIG["seed"],


use rule step as list_scans with:
    input:
        also_demo=rules.generate_demo.output.folder if CONFIG.source == "demo" else [],
    output:
        scan_list=f"{WORK}/scans.json",
        warnings=f"{WORK}/warnings/list_scans.txt",
    log:
        f"{LOGS}/list_scans.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(120 if CONFIG.source == "abide" or CONFIG.kind == "image" else 10),
    params:
        **listing_settings(),
        **{name: verbatim(value) for name, value in PLAN.image_checks.items()},
        step="sources.list_scans",


use rule step as fetch_atlas with:
    input:
        # This is given by name, since ancient() on a rule's output would affect all other rules.
        also_listed=ancient(f"{WORK}/scans.json"),
    output:
        found=f"{WORK}/atlas.json",
    log:
        f"{LOGS}/fetch_atlas.log",
    localrule: True
    params:
        step="sources.fetch_atlas",
        untracked=["download"],
        source=verbatim(CONFIG["abide"]["source"]),
        required=CONFIG.kind == "image",


use rule step as fetch_image with:
    output:
        image=temp(directory(f"{WORK}/images/{{subject}}")),
    log:
        f"{LOGS}/fetch_image/{{subject}}.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(60),
    params:
        step="sources.fetch_image",
        untracked=["download"],
        source=verbatim(CONFIG["abide"]["source"]),
        name=lambda wildcards: subject_of(wildcards)["path"],
        allow_missing=CONFIG["abide"]["allow_missing"],


# Its priority makes Snakemake use and delete an image before it fetches more.
use rule step as parcellate with:
    input:
        unpack(parcellation_inputs),
        also_listed=ancient(f"{WORK}/scans.json"),
    output:
        scan=f"{WORK}/scans/{{subject}}.arrays",
    log:
        f"{LOGS}/parcellate/{{subject}}.log",
    priority: 1
    resources:
        mem_mb=memory(800),
        runtime=minutes(5, 2, one_image),
    params:
        **as_params(atlas_file()),
        step="sources.parcellate",
        subject=subject_of,
        reading=verbatim(CONFIG.reading("parcellate")),
        also_edits=image_state,
