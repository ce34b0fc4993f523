# Run the paper's simulation studies, with `snakemake --cores N simulations`.


use rule step as simulate_batch with:
    output:
        result=f"{WORK}/simulations/{{study}}/{{start}}-{{stop}}.json",
    log:
        f"{LOGS}/simulate_batch/{{study}}-{{start}}-{{stop}}.log",
    resources:
        mem_mb=memory(700),
        runtime=minutes(5, 0.35, simulated),
    params:
        step="evaluate_steps.simulate_batch",
        study="{study}",
        start=integer("start"),
        stop=integer("stop"),
        sample_sizes=lambda w: MAIN["simulations"][w.study]["sample_sizes"],
        seed=MAIN["seed"],


use rule step as summarize_simulation with:
    input:
        batches=simulation_batches,
    output:
        table=f"{RESULTS}/simulations/{{study}}.tsv",
        pdf=f"{RESULTS}/simulations/{{study}}.pdf",
        png=report(
            f"{RESULTS}/simulations/{{study}}.png",
            category="Simulations",
            labels={"study": "{study}"},
        ),
    log:
        f"{LOGS}/summarize_simulation/{{study}}.log",
    resources:
        mem_mb=memory(700, 10, all_inputs),
        runtime=minutes(10),
    params:
        step="evaluate_steps.summarize_simulation",
        study="{study}",
