"""The inverse Laplacian within a mask or a curved body, where no transform applies."""

import numpy as np

from heqcore.errors import InputError
from heqcore.space.mesh import HIGH, Mesh
from heqcore.space.metric import Metric
from heqcore.space.pieces import Pieces

# On three axes, the factors of more cells take minutes and gigabytes.
MAX_CELLS_ON_THREE_AXES = 150_000


class Poisson:
    """Δw = u less its mean, with no flux through the walls. Both means are those of each separate piece."""

    def __init__(self, mesh: Mesh, spacing: tuple[float, ...], pieces: Pieces, metric: Metric | None) -> None:
        from scipy.sparse import diags_array, eye_array
        from scipy.sparse.linalg import splu

        if sum(size > 1 for size in mesh.shape) == 3 and mesh.cells > MAX_CELLS_ON_THREE_AXES:
            raise InputError(
                f"within a mask on three axes, invlap is limited to {MAX_CELLS_ON_THREE_AXES:,} points of "
                "material; use an equilibrium field w, with the terms (u - mean(u))*w - grad2(w)/2 in the "
                "place of -u*invlap(u)/2",
                "grid.mask",
            )
        self._pieces, identity = pieces, eye_array(mesh.cells, format="csr")
        differences = [
            (identity[beyond] - identity) / h
            for beyond, h in zip(mesh.neighbours[:, HIGH], spacing, strict=True)
        ]
        self._volumes = metric.volumes if metric else 1.0
        if metric:
            differences = [
                diags_array(metric.on_faces(a) ** 0.5) @ each for a, each in enumerate(differences)
            ]
        # To tie one cell of each piece to 0 changes only the constant, since the right side sums to 0.
        tied = np.zeros(mesh.cells)
        tied[np.unique(pieces.spread(np.arange(pieces.count)), return_index=True)[1]] = min(spacing) ** -2
        matrix = sum((difference.T @ difference for difference in differences), diags_array(tied))
        options = {"SymmetricMode": True}
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - self._pieces.spread(self._pieces.means(values))

    def solve(self, source: np.ndarray) -> np.ndarray:
        return self._centred(-self._factors.solve((self._volumes * self._centred(source)).T).T)
