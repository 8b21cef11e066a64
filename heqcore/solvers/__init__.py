"""The implicit equations of a step, and the iterations that solve them.

The schemes see only ``Stages`` and ``Solver``, which chooses among the iterations of a system's space.
"""
