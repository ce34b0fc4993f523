# The targets that a user can name. The default one is `all`, in the Snakefile.

PREDICTIONS = of_each_analysis(
    rules.summarize_predictions.output, lambda config: config["prediction.outcomes"]
)
MATRICES = of_each_analysis(rules.harmonize_everyone.output)
ASSOCIATIONS = of_each_analysis(rules.associations.output)
NORMS = of_each_analysis(rules.compare_with_norms.output, lambda config: config["norms.controls"])
PLANTED = of_each_analysis(rules.summarize_planted.output)
DESCRIPTIONS = of_each_analysis(rules.describe_study.output.text)
QUALITY = of_each_analysis(rules.describe_study.output)
RESULT_FILES = [
    *of_each_analysis([*rules.cohort.output, *rules.summarize.output, *rules.report.output]),
    *of_each_analysis([*rules.fit_everyone.output, rules.select.output.table]),
    *of_each_analysis([*rules.regions.output, *rules.paper_tests.output, *rules.figures.output]),
    *of_each_analysis(rules.associations.output, lambda config: config["associations.enabled"]),
    *QUALITY,
    *MATRICES,
    *PREDICTIONS,
    *(rules.compare_variants.output if MAIN["variants"] else []),
]
EVERYTHING = [*RESULT_FILES, *ASSOCIATIONS, *NORMS, *PLANTED]


rule matrices:
    input:
        MATRICES,
    localrule: True


# The run ends by printing the descriptions. The requests to a cluster follow from the edges.
rule check:
    input:
        QUALITY,
        edges_of_each_analysis,
    localrule: True


rule associate:
    input:
        of_each_analysis(rules.cohort.output),
        ASSOCIATIONS,
    localrule: True


rule norms:
    input:
        of_each_analysis(rules.cohort.output),
        lambda w: required(NORMS, "Set norms.controls to a condition, such as diagnosis=control."),
    localrule: True


rule prediction:
    input:
        PREDICTIONS,
    localrule: True


rule planted:
    input:
        PLANTED,
    localrule: True


rule simulations:
    input:
        expand(rules.summarize_simulation.output, analysis=MAIN.name, study=MAIN["simulations"]),
    localrule: True
