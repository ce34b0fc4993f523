# Draw the figures, and write the report that shows them.


# The folder is no output, since Snakemake would delete it with any file of the user's in it.
use rule step as figures with:
    input:
        regions=rules.regions.output.regions,
        tables=[rules.summarize.output.summary],
        selection=rules.select.output.result,
        tests=rules.paper_tests.output.tables,
    output:
        comparison=figure("comparison"),
        latent_f=figure("latent_f"),
        loadings=figure("loadings"),
    log:
        f"{LOGS}/figures/{{space}}.log",
    resources:
        mem_mb=memory(1000, 10, all_inputs),
        runtime=minutes(15),
    params:
        step="report_steps.figures",
        synthetic=MAIN.source == "demo",


use rule step as report with:
    input:
        cohort=CHECKED,
        matrices=the_matrices,
        regions=rules.regions.output.regions,
        tables=[
            rules.summarize.output.summary,
            rules.summarize.output.differences,
            rules.summarize.output.fits,
        ],
        stable=of_the_lead(rules.consensus.output.tables),
        earlier_warnings=of_each_representation(rules.harmonize_everyone.output.warnings),
        models=of_each_representation(rules.fit_everyone.output.fitted),
        selections=of_each_space(rules.select.output.result),
        tests=of_each_space(rules.paper_tests.output.tables),
        figures=of_each_space(rules.figures.output),
    output:
        page=report(f"{RESULTS}/report.html", category="Report"),
        settings=f"{RESULTS}/config.yaml",
        notes=f"{RESULTS}/warnings.txt",
    log:
        f"{LOGS}/report.log",
    resources:
        mem_mb=memory(1000, 5, evaluated),
        runtime=minutes(10, 20),
    params:
        step="report_steps.report",
        settings=lambda w: config_of(w).resolved,


use rule step as compare_variants with:
    input:
        summaries=expand(rules.summarize.output.summary, analysis=PLANS),
    output:
        table=f"results/{MAIN.name}/variants.tsv",
        differences=f"results/{MAIN.name}/variant_differences.tsv",
        pdf=f"results/{MAIN.name}/variants.pdf",
        png=report(f"results/{MAIN.name}/variants.png", category="Variants"),
    log:
        f"results/{MAIN.name}/logs/compare_variants.log",
    localrule: True
    params:
        step="report_steps.compare_variants",
        recommended={plan.config.variant or "main": plan.config.lead for plan in PLANS.values()},
        test_fraction=MAIN["evaluation.test_fraction"],
