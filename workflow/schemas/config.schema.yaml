$schema: https://json-schema.org/draft/2020-12/schema
description: Which experiments to run, and where.
type: object
properties:
  preset:
    type: string
    pattern: ^[A-Za-z0-9_-]+$
    default: paper
    description: The folder in config/ whose sweep files are run.
  scheduler:
    type: [string, "null"]
    description: The address of a running dask scheduler to compute on.
  cluster:
    type: [string, "null"]
    description: A cluster file that describes a batch queue to compute on.
  device:
    type: string
    pattern: ^(auto|cpu|cuda(:[0-9]+)?)$
    default: auto
    description: What computes the runs. With cuda, there is one worker for each GPU.
additionalProperties: false
