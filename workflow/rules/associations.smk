# Test the terms of a formula in edges, networks, patterns and the whole connectome.


# Only the page is an output, since Snakemake would delete a folder with any file of the user's in it.
use rule step as associate with:
    input:
        unpack(association_sources),
        cohort=rules.cohort.output.cohort,
        matrices=rules.cohort.output.matrices,
        regions=rules.regions.output.regions,
        earlier_warnings=[rules.list_scans.output.warnings, rules.cohort.output.warnings],
    output:
        page=report(f"{RESULTS}/associations/report.html", category="Associations"),
    log:
        f"{LOGS}/associate.log",
    threads: 4
    resources:
        mem_mb=association_memory,
        runtime=minutes(10, 20 + CONFIG["associations"]["permutations"] / 250),
    params:
        step="report_steps.associate",
        options=verbatim(association_options()),
        harmonize=CONFIG["associations"]["matrices"] == "harmonized",
        valid_correlation=CONFIG["output"]["valid_correlation"],
        skip_incomplete=CONFIG.reading()["skip_incomplete"],
        name=CONFIG.name,
        synthetic=CONFIG.source == "demo",
        allow=verbatim(CONFIG["allow"]),
        strict=CONFIG["strict"],
