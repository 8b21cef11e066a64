"""The solvers that heqcore is timed and checked against. Most need ``./dev --group peers``."""
