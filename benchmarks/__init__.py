"""The studies behind the figures in the docs. ``python -m benchmarks --help`` lists them.

They use only heqcore's public interface, ``compile_seconds`` and ``evaluate``, so that an earlier commit can
run them too. The exceptions are in internals.py and in those rivals that run on heqcore's kernels.
"""
