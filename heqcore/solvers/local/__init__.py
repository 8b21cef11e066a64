"""Newton's method for the stage equations, with each cell's own coefficients.

``terms`` writes the Jacobian as second-order equations, ``jacobian`` fills in their coefficients, and
``multigrid`` or ``banded`` solves them. ``edges`` keeps the iterates inside the energy's domain.
"""
