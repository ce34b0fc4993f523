# List the scans, and fetch or parcellate their files. Downloads run where Snakemake does.


use rule step as generate_demo with:
    output:
        folder=directory(f"results/{MAIN.name}/synthetic-data"),
    log:
        f"results/{MAIN.name}/logs/generate_demo.log",
    localrule: True
    params:
        step="sources.generate_demo",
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
    resources:
        mem_mb=memory(600),
        runtime=minutes(120),
    params:
        step="sources.list_scans",
        listing=lambda w: config_of(w).listing,
        download=untracked("download"),
        allow_missing=lambda w: config_of(w).data.get("allow_missing"),
        # A study of images stops here, before any is parcellated.
        allow=lambda w: config_of(w)["allow"] if config_of(w).reading["atlas"] else None,
        also_edits=lambda w: fingerprint(PLANS[w.analysis].files),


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
        source=setting("abide.source"),
        name=lambda w: subject_of(w)["path"],
        download=untracked("download"),
        allow_missing=setting("abide.allow_missing"),


# Its priority makes Snakemake use and delete an image before it fetches more.
use rule step as parcellate with:
    input:
        image=rules.fetch_image.output.image if MAIN.source == "abide" else [],
        # This is given by name, since ancient() on a rule's output would affect all other rules.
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
        step="sources.parcellate",
        subject=subject_of,
        atlas=lambda w: atlas_of(config_of(w)),
        reading=lambda w: cleaning_of(config_of(w)),
        also_edits=lambda w: fingerprint(
            [*subject_of(w).values()][1:] + [config_of(w).reading["atlas"]]
        ),
