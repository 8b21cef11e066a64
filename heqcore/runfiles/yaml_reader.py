"""YAML or JSON to plain data, with the line of every key.

The data is built from the parser's events. So no tag can construct an object, limits apply before
anything is expanded, and scalars follow YAML 1.2, where ``1e-5`` is a number and ``no`` is a word.
"""

import itertools
import re
from typing import Any

import yaml

MAX_BYTES = 1_000_000
MAX_NESTING = 20

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}(_[0-9]{3}){0,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_AFTER_DECIMAL_COMMA = re.compile(r"[0-9]+([eE][-+]?[0-9]+)?([-+*/ )].*)?")
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq"))}


class ReadError(Exception):
    """What is wrong with a text, and where."""

    def __init__(self, message: str, line: int, key: str = "") -> None:
        super().__init__(message)
        self.line = line
        self.key = key


def load(text: str) -> tuple[Any, dict[str, int]]:
    """The data in ``text``, and the line of each dotted key."""
    builder = _Builder(text)
    try:
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n"), builder.key) from None
    except (yaml.YAMLError, UnicodeError):
        odd = re.search("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, odd.start() if odd else 0) + 1
        raise ReadError("this is not plain text: it holds a control character", line) from None


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str], key: str) -> ReadError:
    line = min(error.problem_mark.line + 1, len(lines)) if error.problem_mark else 1
    if "\t" in lines[line - 1]:
        named = re.match(r"\s*([\w.]+)\s*:", lines[line - 1])
        return ReadError(
            "YAML does not allow a tab here; indent with spaces", line, named[1] if named else key
        )
    began = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
    return ReadError(f"not valid YAML: {error.problem}{began}", line, key)


def _scalar(event: Any) -> Any:
    text = event.value
    if str(event.tag).endswith("str") or (event.style and not event.tag):
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if len(text) < 1000 and _FLOAT.fullmatch(text) else text


def _split_number(left: Any, right: Any) -> bool:
    """Whether two neighbours inside brackets could be the halves of one number, such as 0,5."""
    return (
        isinstance(left, yaml.ScalarEvent)
        and isinstance(right, yaml.ScalarEvent)
        and not (left.style or right.style)
        and _gap(left, right) == 1
        and bool(re.search(r"(^|[^\w.])[0-9]+$", left.value[-40:]))
        and bool(_AFTER_DECIMAL_COMMA.fullmatch(right.value[:40]))
    )


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _gap(left: Any, right: Any) -> int:
    return right.start_mark.index - left.end_mark.index


class _Builder:
    def __init__(self, text: str) -> None:
        self.events: Any = yaml.parse(text, Loader=_LOADER)
        self.lines: dict[str, int] = {}
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size = 0  # of the data so far, with aliases written out
        self.key = ""

    def error(self, message: str, event: Any) -> ReadError:
        return ReadError(message, _line(event), self.key)

    def document(self) -> Any:
        documents = []
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (data := self.node(event, "", 0)) is not None:
                documents.append(data)
            if len(documents) > 1:
                raise ReadError("a second YAML document starts here; keep one", _line(event))
        return documents[0] if documents else None

    def node(self, event: Any, key: str, depth: int, in_brackets: bool = False) -> Any:
        self.key = key
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(f"the alias *{event.anchor} has no finished anchor before it", event)
            value, size = self.anchors[event.anchor]
            self.size += size
            if self.size > MAX_BYTES:
                raise self.error("its aliases expand the file past the limit of 1 MB", event)
            return value
        if event.tag not in _PLAIN_TAGS:
            raise self.error(f"the YAML tag {event.tag!r} is not allowed", event)
        if depth > MAX_NESTING:
            raise self.error(f"nested too deeply; the limit is {MAX_NESTING} levels", event)
        start = self.size
        self.size += 1
        if isinstance(event, yaml.ScalarEvent):
            if in_brackets and not event.style and event.value.count("(") > event.value.count(")"):
                problem = "a bracket is not closed; inside {} or [], put an expression with commas in quotes"
                raise self.error(problem, event)
            self.size += len(event.value)
            value = _scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(key, depth, bool(event.flow_style))
        else:
            value = self.mapping(key, depth, bool(event.flow_style))
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - start
        return value

    def sequence(self, key: str, depth: int, in_brackets: bool) -> list[Any]:
        items: list[Any] = []
        events = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.lines[f"{key}.{len(items)}"] = _line(event)
            items.append(self.node(event, f"{key}.{len(items)}", depth + 1, in_brackets))
            events.append(event)
        self.key = key
        # [64,64] is a pair, but in [0, 0,5, 1] the spaces show that one comma is not like the others.
        pairs = list(itertools.pairwise(events))
        spaced = any(_gap(a, b) > 1 and a.end_mark.line == b.start_mark.line for a, b in pairs)
        for left, right in pairs:
            if _split_number(left, right) and (spaced or re.match("0[0-9]", right.value)):
                raise self.decimal_comma(left, right)
        return items

    def decimal_comma(self, left: Any, right: Any) -> ReadError:
        return self.error(
            f"'{left.value},{right.value}' looks like a decimal comma; write a decimal point, "
            "or a space after a comma that separates",
            left,
        )

    def mapping(self, key: str, depth: int, in_brackets: bool) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        previous = None
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent) or len(event.value) > 200:
                raise self.error("a key must be a short word", event)
            if _split_number(previous, event):
                raise self.decimal_comma(previous, event)
            name = event.value
            self.key = inner = f"{key}.{name}" if key else name
            if name in entries:
                raise self.error(f"duplicate key; it is already on line {self.lines[inner]}", event)
            self.lines[inner] = _line(event)
            self.size += len(name)
            previous = next(self.events)
            value = self.node(previous, inner, depth + 1, in_brackets)
            if name != "<<":
                entries[name] = value
                continue
            for defaults in value if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise self.error("only a mapping can be merged", event)
                merged = defaults | merged
        return merged | entries
