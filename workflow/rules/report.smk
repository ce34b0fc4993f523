# The figures, and the page that shows them.


use rule step as figures with:
    input:
        regions=rules.regions.output.regions,
        summary=rules.summarize.output.summary,
        selection=rules.select.output.table,
        edge_tests=rules.paper_tests.output.edge_tests,
        latent_tests=rules.paper_tests.output.latent_tests,
        patterns=rules.paper_tests.output.patterns,
    output:
        folder=report(
            directory(f"{RESULTS}/figures/{{representation}}"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="Figures",
            subcategory="{representation}",
            labels={"figure": "{figure}"},
        ),
    log:
        f"{LOGS}/figures/{{representation}}.log",
    resources:
        mem_mb=memory(1000, 10),
        runtime=minutes(15),
    params:
        representation="{representation}",
        synthetic=CONFIG.source == "demo",


use rule step as report with:
    input:
        cohort=rules.cohort.output.cohort,
        regions=rules.regions.output.regions,
        summary=rules.summarize.output.summary,
        differences=rules.summarize.output.differences,
        fits=rules.summarize.output.fits,
        splits=rules.summarize.output.splits,
        choices=for_each_representation(rules.select.output.choice),
        selections=for_each_representation(rules.select.output.table),
        mdmr_tests=for_each_representation(rules.paper_tests.output.mdmr_tests),
        latent_tests=for_each_representation(rules.paper_tests.output.latent_tests),
        patterns=for_each_representation(rules.paper_tests.output.patterns),
        figures=for_each_representation(rules.figures.output.folder),
        models=for_each_representation(rules.fit_everyone.output.fitted),
        harmonized=for_each_representation(rules.harmonize_everyone.output.folder),
    output:
        page=report(f"{RESULTS}/report.html", category="Report"),
        resolved=f"{RESULTS}/config.yaml",
    log:
        f"{LOGS}/report.log",
    resources:
        mem_mb=memory(1000),
        runtime=minutes(10),
    params:
        settings=verbatim(CONFIG.resolved),
