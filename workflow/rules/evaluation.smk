# Compare the methods on held-out subjects.


use rule step as evaluate_split with:
    input:
        cohort=rules.check.output.checked,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        result=f"{WORK}/{{space}}/splits/{{tasks}}.json",
    log:
        f"{LOGS}/evaluate_split/{{space}}-{{tasks}}.log",
    resources:
        mem_mb=memory(800, 4, evaluated),
        runtime=minutes(10, 60),
    params:
        step="evaluate_steps.evaluate_split",
        model=model_settings,
        splitting=CONFIG.splitting,
        space="{space}",
        numbers=tasks,
        shuffled=CONFIG["evaluation"]["shuffled"],


use rule step as evaluate_matrices with:
    input:
        cohort=rules.check.output.checked,
        matrices=rules.cohort.output.matrices,
        choices=expand(rules.select.output.choice, space=list(map(space_of, REPRESENTATIONS))),
    output:
        result=f"{WORK}/matrix-splits/{{tasks}}.json",
    log:
        f"{LOGS}/evaluate_matrices/{{tasks}}.log",
    resources:
        mem_mb=memory(800, 5, evaluated),
        runtime=minutes(10, 120),
    params:
        step="evaluate_steps.evaluate_matrices",
        models=verbatim({name: CONFIG.final_model(name) for name in REPRESENTATIONS}),
        splitting=CONFIG.splitting,
        numbers=tasks,
        valid_correlation=CONFIG["output"]["valid_correlation"],


use rule step as summarize with:
    input:
        results=expand(rules.evaluate_split.output.result, space=SPACES, tasks=SPLITS),
        of_matrices=expand(rules.evaluate_matrices.output.result, tasks=SPLITS),
    output:
        summary=f"{RESULTS}/summary.tsv",
        also_differences=f"{RESULTS}/differences.tsv",
        splits=f"{RESULTS}/splits.tsv",
        also_fits=f"{RESULTS}/fits.tsv",
        also_changes=f"{RESULTS}/largest_changes.tsv",
    log:
        f"{LOGS}/summarize.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        step="evaluate_steps.summarize",
        test_fraction=CONFIG["evaluation"]["test_fraction"],


use rule step as paper_tests with:
    input:
        cohort=rules.check.output.checked,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        edge_tests=f"{RESULTS}/tests/{{space}}/edges.tsv",
        latent_tests=f"{RESULTS}/tests/{{space}}/latent.tsv",
        mdmr_tests=f"{RESULTS}/tests/{{space}}/mdmr.tsv",
        patterns=f"{RESULTS}/tests/{{space}}/patterns.tsv",
    log:
        f"{LOGS}/paper_tests/{{space}}.log",
    resources:
        mem_mb=memory(800, 5, evaluated),
        runtime=minutes(10, 60),
    params:
        step="evaluate_steps.paper_tests",
        model=model_settings,
        splitting=CONFIG.splitting,
        permutations=CONFIG["evaluation"]["permutations"],


use rule step as plant_effect with:
    input:
        cohort=rules.check.output.checked,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        result=f"{WORK}/{{space}}/planted/{{number}}.json",
    log:
        f"{LOGS}/plant_effect/{{space}}-{{number}}.log",
    resources:
        mem_mb=memory(800, 8, evaluated),
        runtime=minutes(10, 60),
    params:
        step="evaluate_steps.plant_effect",
        model=model_settings,
        seed=CONFIG["seed"],
        replicate=integer("number"),


use rule step as summarize_planted with:
    input:
        results=expand(
            rules.plant_effect.output.result,
            number=range(CONFIG["evaluation"]["planted_replicates"]),
            allow_missing=True,
        ),
    output:
        table=f"{RESULTS}/planted/{{space}}.tsv",
    log:
        f"{LOGS}/summarize_planted/{{space}}.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),
    params:
        step="evaluate_steps.summarize_planted",


rule planted:
    input:
        for_each_space(rules.summarize_planted.output.table),
    localrule: True
