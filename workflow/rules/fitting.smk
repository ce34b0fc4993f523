# Choose the number of patterns on the first split's training scans, fit the model to all scans,
# and find the patterns that recur when the participants are resampled.

TABLES = ["patterns", "scores", "associations"]


use rule step as fit_candidate with:
    input:
        cohort=CHECKED,
        main=MAIN_CHECKED,
        edges=the_edges,
    output:
        result=f"{WORK}/{{space}}/candidates/{{n_patterns}}-with-{{total}}-halvings.json",
    log:
        f"{LOGS}/fit_candidate/{{space}}-{{n_patterns}}-with-{{total}}-halvings.log",
    resources:
        mem_mb=memory(600, 5),
        runtime=minutes(5, 40),
    params:
        step="fit_steps.fit_candidate",
        n_patterns=integer("n_patterns"),
        halvings=integer("total"),
        model=model_settings,
        splitting=MAIN.splitting,


use rule step as validate_candidate with:
    input:
        cohort=CHECKED,
        main=MAIN_CHECKED,
        edges=the_edges,
    output:
        result=f"{WORK}/{{space}}/folds/{{n_patterns}}-{{number}}-of-{{total}}.json",
    log:
        f"{LOGS}/validate_candidate/{{space}}-{{n_patterns}}-{{number}}-of-{{total}}.log",
    resources:
        mem_mb=memory(600, 4),
        runtime=minutes(5, 15),
    params:
        step="fit_steps.validate_candidate",
        n_patterns=integer("n_patterns"),
        fold=integer("number"),
        folds=integer("total"),
        model=model_settings,
        splitting=MAIN.splitting,


# A further candidate repeats this job. If the choice stays the same, the later jobs are spared: see
# `spare_unchanged_choices`. That works for the jobs that have the choice among their inputs.
use rule step as select with:
    input:
        candidates=candidate_fits,
        folds=candidate_folds,
    output:
        table=f"{RESULTS}/selection/{{space}}.tsv",
        result=f"{WORK}/{{space}}/selection.json",
        choice=f"{WORK}/{{space}}/choice.json",
    log:
        f"{LOGS}/select/{{space}}.log",
    localrule: True
    params:
        step="fit_steps.select",
        rule=setting("selection.rule"),
        gamma=setting("selection.gamma"),
        fixed=lambda w: config_of(w).fixed(w.space),


rule fix_patterns:
    output:
        choice=f"{WORK}/fixed/{{n_patterns}}.json",
    log:
        f"{LOGS}/fix_patterns/{{n_patterns}}.log",
    localrule: True
    conda:
        "../../envs/slacc.yaml"
    shell:
        "echo {wildcards.n_patterns} > {output.choice:q}"


use rule step as fit_everyone with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
        edges=the_edges,
        choice=the_choice,
    output:
        fitted=f"{RESULTS}/models/{{representation}}.npz",
        tables=[f"{RESULTS}/patterns/{{representation}}/{name}.tsv" for name in TABLES],
        warnings=f"{WORK}/warnings/fit-{{representation}}.txt",
    log:
        f"{LOGS}/fit_everyone/{{representation}}.log",
    resources:
        mem_mb=memory(600, 6),
        runtime=minutes(5, 20),
    params:
        step="fit_steps.fit_everyone",
        representation="{representation}",
        model=lambda w: config_of(w).final_model(w.representation),
        log_offset=lambda w: config_of(w).log_offset(w.representation),
        allow=setting("allow"),
        strict=setting("strict"),


use rule step as resample with:
    input:
        cohort=CHECKED,
        edges=the_edges,
        choice=the_choice,
    output:
        result=f"{WORK}/{{space}}/resamples/{{tasks}}.json",
    log:
        f"{LOGS}/resample/{{space}}-{{tasks}}.log",
    resources:
        mem_mb=memory(600, 5),
        runtime=minutes(5, 30),
    params:
        step="fit_steps.resample",
        numbers=tasks,
        model=model_settings,
        method=setting("consensus.method"),
        seed=MAIN["seed"],


use rule step as consensus with:
    input:
        cohort=CHECKED,
        edges=the_edges,
        fitted=rules.fit_everyone.output.fitted,
        resamples=subsamples,
        also_choice=the_choice,
    output:
        tables=[
            f"{RESULTS}/patterns/{{representation}}/stable_{name}.tsv"
            for name in [*TABLES, "selection", "summary"]
        ],
    log:
        f"{LOGS}/consensus/{{representation}}.log",
    resources:
        mem_mb=memory(600, 3),
        runtime=minutes(5, 5),
    params:
        step="fit_steps.consensus",
