# Choose the number of patterns on the first split's training subjects, then fit everyone.


use rule step as fit_candidate with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
    output:
        result=f"{WORK}/{{representation}}/candidates/{{n_patterns}}.json",
    log:
        f"{LOGS}/fit_candidate/{{representation}}-{{n_patterns}}.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(5, 15),
    params:
        n_patterns=integer("n_patterns"),
        model=model_settings,
        splitting=CONFIG.splitting,


use rule step as validate_candidate with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
    output:
        result=f"{WORK}/{{representation}}/folds/{{n_patterns}}-{{number}}.json",
    log:
        f"{LOGS}/validate_candidate/{{representation}}-{{n_patterns}}-{{number}}.log",
    resources:
        mem_mb=memory(600, 3.5),
        runtime=minutes(5, 15),
    params:
        n_patterns=integer("n_patterns"),
        model=model_settings,
        splitting=CONFIG.splitting,
        fold=integer("number"),
        folds=CONFIG["selection"]["folds"],


use rule step as select with:
    input:
        candidates=candidate_fits,
        folds=candidate_folds,
    output:
        table=f"{RESULTS}/selection/{{representation}}.tsv",
        choice=f"{WORK}/{{representation}}/choice.json",
    log:
        f"{LOGS}/select/{{representation}}.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        rule=CONFIG["selection"]["rule"],
        gamma=CONFIG["selection"]["gamma"],
        fixed=lambda wildcards: CONFIG.fixed(wildcards.representation),


use rule step as fit_everyone with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        fitted=f"{RESULTS}/models/{{representation}}.npz",
    log:
        f"{LOGS}/fit_everyone/{{representation}}.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(5, 20),
    params:
        model=final_model_settings,
        representation="{representation}",
        log_offset=lambda wildcards: CONFIG.log_offset(wildcards.representation),


use rule step as harmonize_everyone with:
    input:
        cohort=rules.cohort.output.cohort,
        matrices=rules.cohort.output.matrices,
        edges=rules.connectivity.output.edges,
        fitted=rules.fit_everyone.output.fitted,
    output:
        folder=directory(f"{RESULTS}/harmonized/{{representation}}"),
    log:
        f"{LOGS}/harmonize_everyone/{{representation}}.log",
    resources:
        mem_mb=memory(600, 2),
        runtime=minutes(10, 60),
    params:
        valid_correlation=CONFIG["output"]["valid_correlation"],
