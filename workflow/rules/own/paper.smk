# What the paper adds to a study: the order of its figures, a stamp on the reduced ones, and its claims.

ORDER += [
    "ch_convergence",
    "ch_energy",
    "ch_coarsening",
    "ac_volume",
    "ac_disk",
    "pfc_growth",
    "mbe_energy",
]
STAMPS |= {
    f"results/{preset}": f"{preset} preset: reduced size, not the paper's experiment"
    for preset in presets(CONFIG)
    if preset != "paper"
}
if experiments(RESULTS).keys() & set(ORDER):
    SUMMARIES += ["{results}/tables/claims.csv", "{results}/tables/run_times.csv"]


rule claims:
    """Judge the paper's claims, and tabulate the run times."""
    input:
        data=lambda w: [
            declared(dataset(w.results, name))
            for name in experiments(w.results)
            if name in ORDER
        ],
        script=declared(SCRIPTS / "summarize.py"),
        modules=[
            declared(module)
            for module in (
                *sorted(SCRIPTS.glob("claims/*.py")),
                SCRIPTS / "measure.py",
            )
        ],
    output:
        page=report(
            "{results}/claims.md", caption="../../report/claims.rst", category="Claims"
        ),
        claims="{results}/tables/claims.csv",
        run_times="{results}/tables/run_times.csv",
    log:
        "{results}/logs/claims.log",
    conda:
        "../../envs/python.yaml"
    params:
        python=PYTHON,
        preset=lambda w: Path(w.results).name,
        library=library_digest("analysis"),
    shell:
        "{params.python:q} {input.script:q} {params.preset:q} {input.data:q} --page {output.page:q}"
        " --claims {output.claims:q} --run-times {output.run_times:q} 2>&1 | tee {log:q}"
