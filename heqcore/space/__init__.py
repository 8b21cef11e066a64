"""The box, its grid, and the ways to hold fields on it.

``interface`` says what any such way provides, and there are two: ``spectral`` and ``finite_volume``. They
need the compiler, so they are not imported here.
"""

from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import AXES, Grid

__all__ = ["AXES", "IDENTITY", "Derivative", "Grid"]
