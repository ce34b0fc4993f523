# Every job inherits this rule. The param `step` names a function in slacc/pipeline, which is
# called with the rule's named inputs, outputs and params.
#
# - What the function returns is saved as the output `result`.
# - An output `warnings` receives what the job's checks found, and the input `earlier_warnings`
#   adds to that. Only a rule with `allow` stops at a finding, so that all are reported together.
# - A name that starts with `also_` is for Snakemake alone. It orders jobs or triggers a rerun.
# - A rule's params are added to those below, and its resources replace those below.


rule step:
    log:
        f"results/{MAIN.name}/logs/step.log",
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
