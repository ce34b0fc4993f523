# Test the terms of a formula in edges, networks, patterns and the whole connectome.


# The folder is no output, since Snakemake would delete it with any file of the user's in it.
use rule step as associations with:
    input:
        unpack(association_sources),
        cohort=the_cohort,
        matrices=the_matrices,
        regions=rules.regions.output.regions,
        earlier_warnings=reading_warnings,
    output:
        page=report(f"{RESULTS}/associations/report.html", category="Associations"),
        warnings=f"{WORK}/warnings/associations.txt",
    log:
        f"{LOGS}/associations.log",
    threads: 4
    resources:
        mem_mb=memory(1000, 1, tested),
        runtime=minutes(10, 20, permuted),
    params:
        step="report_steps.associations",
        options=lambda w: config_of(w).testing,
        harmonize=lambda w: config_of(w)["associations.matrices"] == "harmonized",
        valid_correlation=setting("output.valid_correlation"),
        skip_incomplete=lambda w: config_of(w).data["skip_incomplete"],
        name=lambda w: config_of(w).title,
        synthetic=MAIN.source == "demo",
        also_enabled=setting("associations.enabled"),  # Turning it off removes the results.
        allow=setting("allow"),
        strict=setting("strict"),
