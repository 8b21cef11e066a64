# For conda users: create this environment, install heqcore into it with pip, and run its snakemake.
# Jobs always use the Python that runs Snakemake, so --software-deployment-method is not needed.
name: heqcore
channels:
  - conda-forge
dependencies:
  - python >=3.11
  - pip
