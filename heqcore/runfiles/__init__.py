"""From the text of a run file to a checked ``RunSpec``."""

from heqcore.runfiles.document import Document, parse_settings, read_document
from heqcore.runfiles.spec import RunSpec, resolve

__all__ = ["Document", "RunSpec", "parse_settings", "read_document", "resolve"]
