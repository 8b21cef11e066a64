$schema: https://json-schema.org/draft/2020-12/schema
description: Which experiments to run, and where.
type: object
properties:
  preset:
    type: [string, "null"]
    pattern: ^[A-Za-z0-9_-]+$
    description: A folder in config/ whose experiments are run too, with results of their own.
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
