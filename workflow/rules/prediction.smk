# Predict each outcome at sites that were left out. Its files are named by its place in the config.


wildcard_constraints:
    outcome=r"\d+",


use rule step as predict_fold with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
    output:
        result=f"{WORK}/prediction/{{outcome}}/{{number}}.json",
    log:
        f"{LOGS}/predict_fold/{{outcome}}-{{number}}.log",
    resources:
        mem_mb=memory(800, 7, evaluated),
        runtime=minutes(15, 30),
    params:
        step="evaluate_steps.predict_fold",
        outcome=lambda w: config_of(w)["prediction.outcomes"][int(w.outcome)],
        fold=integer("number"),
        folds=setting("prediction.folds"),
        representation=lambda w: config_of(w).lead,
        model=lambda w: config_of(w).final_model(config_of(w).lead),
        n_patterns=lambda w: config_of(w).fixed(space_of(config_of(w).lead)),
        valid_correlation=setting("output.valid_correlation"),
        seed=MAIN["seed"],


use rule step as summarize_predictions with:
    input:
        cohort=CHECKED,
        results=predicted_folds,
    output:
        tables=[
            f"{RESULTS}/prediction/{name}.tsv"
            for name in ("scores", "differences", "sites", "predictions")
        ],
        pdf=f"{RESULTS}/prediction/prediction.pdf",
        png=report(f"{RESULTS}/prediction/prediction.png", category="Prediction"),
    log:
        f"{LOGS}/summarize_predictions.log",
    resources:
        mem_mb=memory(1000),
        runtime=minutes(15),
    params:
        step="evaluate_steps.summarize_predictions",
        bootstraps=setting("prediction.bootstraps"),
        seed=MAIN["seed"],
