"""The box, its grid and its spectral transforms."""

from heqcore.space.derivative import IDENTITY, Derivative
from heqcore.space.grid import AXES, Grid

__all__ = ["AXES", "IDENTITY", "Derivative", "Grid"]
