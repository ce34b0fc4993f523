# The paper's simulation studies: `snakemake --cores N simulations`.


rule simulate_batch:
    output:
        result=f"{WORK}/simulations/{{study}}/{{start}}-{{stop}}.json",
    log:
        f"{LOGS}/simulate_batch/{{study}}-{{start}}-{{stop}}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(700),
        runtime=simulation_minutes,
    params:
        step=step("simulating.simulate_batch"),
        study=lambda wildcards: wildcards.study,
        start=integer("start"),
        stop=integer("stop"),
        sample_sizes=lambda wildcards: CONFIG["simulations"][wildcards.study]["sample_sizes"],
        seed=CONFIG["seed"],
    script:
        STEP


rule summarize_simulation:
    input:
        batches=simulation_batches,
    output:
        table=f"{RESULTS}/simulations/{{study}}.tsv",
        pdf=f"{RESULTS}/simulations/{{study}}.pdf",
        also_png=report(
            f"{RESULTS}/simulations/{{study}}.png",
            category="Simulations",
            labels={"study": "{study}"},
        ),
    log:
        f"{LOGS}/summarize_simulation/{{study}}.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=memory(700, 10),
        runtime=minutes(10),
    params:
        step=step("simulating.summarize_simulation"),
        study=lambda wildcards: wildcards.study,
    script:
        STEP


rule simulations:
    input:
        expand(rules.summarize_simulation.output.table, study=CONFIG["simulations"]),
    localrule: True
