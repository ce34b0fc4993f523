# Every job inherits this rule. The param `step` names a function in slacc/pipeline, which is
# called with the rule's named inputs, outputs and other params as keyword arguments.
#
# - A name that starts with `also_` is for Snakemake alone. It orders jobs or triggers a rerun.
# - `untracked` lists sections of the config that are passed on too. Editing them reruns nothing.
# - An output `warnings` receives the job's warnings about the study, and `strict` stops at them.
# - A rule's params are added to those below, and its resources replace those below.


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
