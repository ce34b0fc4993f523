# Check the study, and compute the edges that are modelled.


use rule step as connectivity with:
    input:
        cohort=rules.cohort.output.cohort,
        matrices=rules.cohort.output.matrices,
    output:
        edges=f"{WORK}/{{representation}}/edges.npy",
    log:
        f"{LOGS}/connectivity/{{representation}}.log",
    resources:
        mem_mb=memory(400, 2.5),
        runtime=minutes(5, 10),
    params:
        representation="{representation}",
        log_offset=lambda wildcards: CONFIG.log_offset(wildcards.representation),
