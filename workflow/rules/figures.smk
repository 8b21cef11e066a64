rule figure:
    """Make one experiment's figure and tables from its dataset."""
    input:
        data=rules.sweep.output,
        draw=declared(SCRIPTS / "draw.py"),
        script=lambda w: list(map(declared, companion(w.results, w.figure, ".py"))),
        helpers=lambda w: helpers(w.results, w.figure),
    output:
        pdf="{results}/figures/{figure}.pdf",
        png=report(
            "{results}/figures/{figure}.png",
            category="Figures",
            labels={"figure": "{figure}"},
        ),
        tables=report(
            directory("{results}/tables/{figure}"),
            patterns=["{table}.csv"],
            category="Tables",
            labels={"experiment": "{figure}", "table": "{table}"},
        ),
    log:
        "{results}/logs/figure_{figure}.log",
    conda:
        "../envs/python.yaml"
    params:
        python=PYTHON,
        stamp=lambda w: STAMPS.get(w.results, ""),
        library=library_digest("analysis", "plots"),
    shell:
        "{params.python:q} {input.draw:q} {input.data:q} {input.script:q} --stamp={params.stamp:q}"
        " --tables {output.tables:q} --pictures {output.pdf:q} {output.png:q} 2>&1 | tee {log:q}"


rule page:
    """Put the figures, the captions, the tables and every run's warnings and failures on one page."""
    input:
        script=declared(SCRIPTS / "page.py"),
        figures=lambda w: [
            f"{w.results}/figures/{name}.png" for name in experiments(w.results)
        ],
        tables=lambda w: [
            f"{w.results}/tables/{name}" for name in experiments(w.results)
        ],
        captions=lambda w: [
            declared(caption)
            for name in experiments(w.results)
            for caption in companion(w.results, name, ".txt")
        ],
        summaries=lambda w: expand(SUMMARIES, results=w.results),
    output:
        page="{results}/report.html",
        warnings=report("{results}/warnings.csv", category="Warnings"),
    log:
        "{results}/logs/page.log",
    conda:
        "../envs/python.yaml"
    params:
        python=PYTHON,
        stamp=lambda w: STAMPS.get(w.results, ""),
    shell:
        "{params.python:q} {input.script:q} {output.page:q} {output.warnings:q} --stamp={params.stamp:q}"
        " --figures {input.figures:q} --tables {input.tables:q} --captions {input.captions:q}"
        " --summaries {input.summaries:q} 2>&1 | tee {log:q}"
