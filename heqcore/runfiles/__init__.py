"""From the text of a run file to a checked ``RunSpec``."""

from heqcore.runfiles.document import Document, parse_settings, read_document
from heqcore.runfiles.resolving import resolve
from heqcore.runfiles.spec import RunSpec

__all__ = ["Document", "RunSpec", "parse_settings", "read_document", "resolve"]
