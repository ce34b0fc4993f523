# Compare the methods on held-out subjects.


use rule step as evaluate_split with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        result=f"{WORK}/{{representation}}/splits/{{number}}.json",
    log:
        f"{LOGS}/evaluate_split/{{representation}}-{{number}}.log",
    resources:
        mem_mb=memory(700, 12),
        runtime=minutes(10, 60),
    params:
        model=model_settings,
        splitting=CONFIG.splitting,
        representation="{representation}",
        split=integer("number"),
        shuffled=CONFIG["evaluation"]["shuffled"],


use rule step as summarize with:
    input:
        results=expand(
            rules.evaluate_split.output.result,
            representation=REPRESENTATIONS,
            number=range(CONFIG["evaluation"]["splits"]),
        ),
    output:
        summary=f"{RESULTS}/summary.tsv",
        differences=f"{RESULTS}/differences.tsv",
        splits=f"{RESULTS}/splits.tsv",
        fits=f"{RESULTS}/fits.tsv",
    log:
        f"{LOGS}/summarize.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),


use rule step as paper_tests with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        edge_tests=f"{RESULTS}/tests/{{representation}}/edges.tsv",
        latent_tests=f"{RESULTS}/tests/{{representation}}/latent.tsv",
        mdmr_tests=f"{RESULTS}/tests/{{representation}}/mdmr.tsv",
        patterns=f"{RESULTS}/tests/{{representation}}/patterns.tsv",
    log:
        f"{LOGS}/paper_tests/{{representation}}.log",
    resources:
        mem_mb=memory(700, 14),
        runtime=minutes(10, 60),
    params:
        model=model_settings,
        splitting=CONFIG.splitting,
        permutations=CONFIG["evaluation"]["permutations"],


use rule step as plant_effect with:
    input:
        cohort=rules.cohort.output.cohort,
        edges=rules.connectivity.output.edges,
        choice=rules.select.output.choice,
    output:
        result=f"{WORK}/{{representation}}/planted/{{number}}.json",
    log:
        f"{LOGS}/plant_effect/{{representation}}-{{number}}.log",
    resources:
        mem_mb=memory(700, 16),
        runtime=minutes(10, 60),
    params:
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
        table=f"{RESULTS}/planted/{{representation}}.tsv",
    log:
        f"{LOGS}/summarize_planted/{{representation}}.log",
    localrule: True
    resources:
        mem_mb=memory(600),
        runtime=minutes(5),


rule planted:
    input:
        for_each_representation(rules.summarize_planted.output.table),
    localrule: True
