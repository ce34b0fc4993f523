# The targets that a user can name. The default one is `all`, in the Snakefile.

PREDICTIONS = of_each_analysis(
    rules.summarize_predictions.output, lambda config: config["prediction.outcomes"]
)
RESULT_FILES = [
    *of_each_analysis([*rules.cohort.output, *rules.summarize.output, *rules.report.output]),
    *of_each_analysis([*rules.fit_everyone.output.tables, *rules.harmonize_everyone.output]),
    *of_each_analysis(rules.associations.output, lambda config: config["associations.enabled"]),
    *PREDICTIONS,
]


rule associate:
    input:
        of_each_analysis([*rules.cohort.output, *rules.associations.output]),
    localrule: True


rule prediction:
    input:
        PREDICTIONS,
    localrule: True


rule planted:
    input:
        of_each_analysis(rules.summarize_planted.output),
    localrule: True


rule simulations:
    input:
        expand(rules.summarize_simulation.output, analysis=MAIN.name, study=MAIN["simulations"]),
    localrule: True
