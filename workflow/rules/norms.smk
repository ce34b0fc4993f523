# Fit norms to the controls, and say what is unusual in each other scan.


use rule step as compare_with_norms with:
    input:
        cohort=the_cohort,
        matrices=the_matrices,
        regions=rules.regions.output.regions,
        earlier_warnings=reading_warnings,
    output:
        norms=f"{RESULTS}/norms/norms.npz",
        page=f"{RESULTS}/norms/deviations/report.html",
        warnings=f"{WORK}/warnings/norms.txt",
    log:
        f"{LOGS}/compare_with_norms.log",
    resources:
        mem_mb=memory(1500, 8),
        runtime=minutes(15, 120),
    params:
        step="report_steps.compare_with_norms",
        norms=setting("norms"),
        formula=lambda w: config_of(w).data["formula"],
        skip_incomplete=lambda w: config_of(w).data["skip_incomplete"],
        name=lambda w: config_of(w).title,
        allow=setting("allow"),
        strict=setting("strict"),
