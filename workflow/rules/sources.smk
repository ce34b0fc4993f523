# List the scans, and fetch or parcellate their files. Downloads run where Snakemake does.


use rule step as generate_demo with:
    output:
        folder=directory(f"results/{MAIN.name}/synthetic-data"),
    log:
        f"results/{MAIN.name}/logs/generate_demo.log",
    localrule: True
    params:
        step="read_steps.generate_demo",
        n_subjects=MAIN["demo.n_subjects"],
        seed=MAIN["seed"],


use rule step as list_scans with:
    input:
        also_demo=rules.generate_demo.output.folder if MAIN.source == "demo" else [],
    output:
        result=f"{WORK}/scans.json",
        warnings=f"{WORK}/warnings/list_scans.txt",
    log:
        f"{LOGS}/list_scans.log",
    localrule: True
    params:
        step="read_steps.list_scans",
        listing=lambda w: config_of(w).listing,
        download=untracked("download"),
        allow_missing=lambda w: config_of(w).data.get("allow_missing"),
        # A study of images stops here, before any is parcellated.
        allow=lambda w: config_of(w)["allow"] if config_of(w).reading["atlas"] else None,
        also_edits=lambda w: fingerprint(PLANS[w.analysis].files),


use rule step as fetch_image with:
    output:
        image=temp(directory(f"{SCANS}/images/{{scan}}")),
    log:
        f"{SCANS}/logs/fetch_image/{{scan}}.log",
    localrule: True
    params:
        step="read_steps.fetch_image",
        name=lambda w: subject_of(w)["path"],
        source=lambda w: plan_with(w.scan).config["abide.source"],
        download=lambda w, input: plan_with(w.scan).config["download"],
        allow_missing=lambda w, input: plan_with(w.scan).config["abide.allow_missing"],


# Images wait for this file. Its name is the same for all runs, or a new name would repeat them.
rule scans_listed:
    input:
        scan_lists,
    output:
        touch(f"{SCANS}/{{setup}}/listed"),
    localrule: True


# Snakemake overlooks a changed param behind ancient(), so the path holds all that matters here.
# Its priority makes Snakemake use and delete an image before it fetches more.
use rule step as parcellate with:
    input:
        image=rules.fetch_image.output.image if MAIN.source == "abide" else [],
        also_listed=ancient(f"{SCANS}/{{setup}}/listed"),
    output:
        scan=f"{SCANS}/{{setup}}/{{scan}}.arrays",
    log:
        f"{SCANS}/logs/parcellate/{{setup}}-{{scan}}.log",
    priority: 1
    resources:
        mem_mb=memory(800),
        runtime=minutes(5, 2, one_image),
    params:
        step="read_steps.parcellate",
        subject=subject_of,
        parcellation=lambda w: SETUPS[w.setup].parcellation,
