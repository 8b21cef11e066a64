"""The box, its grid and its spectral transforms."""

from heqcore.space.grid import Grid

__all__ = ["Grid"]
