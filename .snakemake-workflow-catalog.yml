usage:
  mandatory-flags:
    desc: Run it with the Snakemake of an environment in which heqcore is installed.
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
