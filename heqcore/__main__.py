"""``python -m heqcore``, which is the same program as ``heq``."""

from heqcore.cli import main

if __name__ == "__main__":
    main()
