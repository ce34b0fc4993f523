# Compare the methods on held-out participants, and on planted effects.


use rule step as evaluate_split with:
    input:
        cohort=CHECKED,
        main=MAIN_CHECKED,
        matrices=the_matrices,
        edges=all_edges,
        choices=the_choices,
    output:
        result=f"{WORK}/splits/{{tasks}}.json",
    log:
        f"{LOGS}/evaluate_split/{{tasks}}.log",
    resources:
        mem_mb=memory(800, 6, evaluated),
        runtime=minutes(15, 90),
    params:
        step="evaluate_steps.evaluate_split",
        numbers=tasks,
        models=final_models,
        splitting=MAIN.splitting,
        shuffled=setting("evaluation.shuffled"),
        valid_correlation=setting("output.valid_correlation"),


use rule step as summarize with:
    input:
        splits=evaluated_splits,
        also_choices=the_choices,
    output:
        summary=f"{RESULTS}/summary.tsv",
        differences=f"{RESULTS}/differences.tsv",
        splits=f"{RESULTS}/splits.tsv",
        fits=f"{RESULTS}/fits.tsv",
        changes=f"{RESULTS}/largest_changes.tsv",
    log:
        f"{LOGS}/summarize.log",
    localrule: True
    params:
        step="evaluate_steps.summarize",
        test_fraction=MAIN["evaluation.test_fraction"],


use rule step as paper_tests with:
    input:
        cohort=CHECKED,
        main=MAIN_CHECKED,
        edges=the_edges,
        choice=the_choice,
    output:
        tables=[
            f"{RESULTS}/tests/{{space}}/{name}.tsv"
            for name in ("edges", "latent", "mdmr", "patterns")
        ],
    log:
        f"{LOGS}/paper_tests/{{space}}.log",
    resources:
        mem_mb=memory(800, 5, evaluated),
        runtime=minutes(10, 60),
    params:
        step="evaluate_steps.paper_tests",
        model=model_settings,
        splitting=MAIN.splitting,
        permutations=setting("evaluation.permutations"),
        distance=setting("evaluation.distance"),


use rule step as plant_effect with:
    input:
        cohort=CHECKED,
        edges=the_edges,
        choice=the_choice,
    output:
        result=f"{WORK}/{{space}}/planted/{{number}}.json",
    log:
        f"{LOGS}/plant_effect/{{space}}-{{number}}.log",
    resources:
        mem_mb=memory(800, 8, evaluated),
        runtime=minutes(10, 60),
    params:
        step="evaluate_steps.plant_effect",
        replicate=integer("number"),
        model=model_settings,
        seed=MAIN["seed"],


use rule step as summarize_planted with:
    input:
        results=planted_replicates,
        also_choice=the_choice,
    output:
        table=f"{RESULTS}/planted/{{space}}.tsv",
    log:
        f"{LOGS}/summarize_planted/{{space}}.log",
    localrule: True
    params:
        step="evaluate_steps.summarize_planted",
