# What every job shares. A rule that inherits it calls the function of its own name in
# slacc/pipeline, with its named inputs, outputs and params as keyword arguments.
#
# - A name that starts with `also_` is for Snakemake alone: it orders jobs or triggers a rerun.
# - `untracked` lists sections of the config to pass on too. Editing them reruns nothing.
# - An output `warnings` takes the job's warnings about the study, and `strict` stops at them.
# - A rule's params are added to these, and its resources replace them.


rule step:
    log:
        f"{LOGS}/step.log",
    conda:
        "../../envs/slacc.yaml"
    threads: 1
    resources:
        mem_mb=memory(600),
        runtime=minutes(10),
    params:
        also_version=__version__,
    script:
        "../scripts/step.py"
