# Check the study, and compute the edges that are modelled.


use rule step as check with:
    input:
        cohort=rules.cohort.output.cohort,
        matrices=rules.cohort.output.matrices,
        earlier_warnings=[rules.list_scans.output.warnings, rules.cohort.output.warnings],
    output:
        checked=f"{WORK}/checked.json",
        warnings=f"{WORK}/warnings/check.txt",
    log:
        f"{LOGS}/check.log",
    resources:
        mem_mb=memory(600, 3, held),
        runtime=minutes(5, 5),
    params:
        step="read_steps.check",
        model=verbatim(CONFIG.design),
        untracked=["output"],
        allow=verbatim(CONFIG["allow"]),
        strict=CONFIG["strict"],


use rule step as connectivity with:
    input:
        cohort=rules.check.output.checked,
        matrices=rules.cohort.output.matrices,
    output:
        edges=f"{WORK}/{{space}}/edges.npy",
    log:
        f"{LOGS}/connectivity/{{space}}.log",
    resources:
        mem_mb=memory(500, 3, held),
        runtime=minutes(5, 10),
    params:
        step="read_steps.connectivity",
        space="{space}",
        log_offset=lambda wildcards: CONFIG.log_offset(wildcards.space),
