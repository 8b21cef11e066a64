"""The implicit equations of a step, and the solvers for them.

``interface`` says what a solver is, and ``choice`` picks one for each step. The schemes see only those two
and ``stages``.
"""
