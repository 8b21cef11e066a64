import numpy as np

from heqcore.kernels import HOST
from heqcore.solvers.anderson import MIXING_DEPTH, Anderson, stacks_for


def test_each_update_is_the_least_squares_mixture_of_the_recent_iterates():
    generator = np.random.default_rng(0)
    mixer, x = (
        Anderson(HOST.rows((stacks_for(MIXING_DEPTH), 1, 1), 200, np.float32), HOST),
        HOST.rows((1, 1), 200),
    )
    for iterations in (100, 10):  # The first outlasts the rings' period; the second must forget it.
        mixer.start(x)
        corrections, moved = [], []
        for _ in range(iterations):
            mixer.slot[...] = generator.normal(size=200)
            corrections.append(mixer.slot.ravel().astype(float))
            moved.append(x.ravel() + corrections[-1])
            mixer.update()
            recent, candidates = (np.array(past[-MIXING_DEPTH - 1 :]) for past in (corrections, moved))
            shares = np.linalg.solve(recent @ recent.T, np.ones(len(recent)))
            np.testing.assert_allclose(x.ravel(), shares @ candidates / shares.sum(), atol=1e-5)
