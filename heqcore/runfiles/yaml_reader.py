"""YAML 1.2 or JSON to plain data, with the line of every key."""

import itertools
import re
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import Composer
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.events import AliasEvent
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError

from heqcore.text import SAVE_AS_UTF8

MAX_NESTING = 20

_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {None, "!", *(_TAG + name for name in ("str", "int", "float", "map", "seq"))}
_AFTER_DECIMAL_COMMA = re.compile(r"[0-9]+([eE][-+]?[0-9]+)?([-+*/ )].*)?")


class ReadError(Exception):
    """What is wrong with a text, and where."""

    def __init__(self, message: str, line: int, key: str = "") -> None:
        super().__init__(message)
        self.line = line
        self.key = key


def load(text: str, max_size: int) -> tuple[Any, dict[str, int]]:
    """The data in ``text``, and the line of each dotted key. Aliases may expand it to ``max_size``."""
    # ruamel.yaml refuses tabs between words, which YAML allows, and would obey a directive for version 1.1.
    text = re.sub(r"(?<=\S)[ \t]+", lambda gap: " " * len(gap[0]), re.sub(r"(?m)^%YAML.*", "", text))
    yaml: Any = YAML(typ="safe", pure=True)
    yaml.Composer = _CheckedComposer
    composer = yaml.composer
    composer.max_size = max_size
    try:
        documents = [node for node in yaml.compose_all(text) if node.tag != _TAG + "null"]
        if len(documents) > 1:
            raise ReadError("a second YAML document starts here; keep one", _line(documents[1]))
        return yaml.constructor.construct_document(documents[0]) if documents else None, composer.lines
    except MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n"), composer.key) from None
    except (ValueError, OverflowError) as error:  # As for the escape of a character that does not exist
        raise ReadError(
            f"not valid YAML: {error}", max(composer.lines.values(), default=1), composer.key
        ) from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ReadError(f"it holds a control character; {SAVE_AS_UTF8} text", line) from None


def _syntax_error(error: Any, lines: list[str], key: str) -> ReadError:
    line = min(error.problem_mark.line + 1, len(lines)) if error.problem_mark else 1
    for number, text in enumerate(lines[:line], 1):
        if foreign := re.match(r"\s*(//|/\*|```)", text):
            return ReadError(f"{foreign[1]} is neither YAML nor JSON; remove it, or begin it with #", number)
    if "\t" in lines[line - 1]:
        named = re.match(r"\s*([\w.]+)\s*:", lines[line - 1])
        return ReadError(
            "YAML does not allow a tab here; indent with spaces", line, named[1] if named else key
        )
    began = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
    return ReadError(f"not valid YAML: {error.problem}{began}", line, key)


class _CheckedComposer(Composer):
    """Notes the line of each node and checks it, before any object is made or any alias is expanded."""

    max_size: int

    def __init__(self, loader: Any) -> None:
        super().__init__(loader)
        self.warn_double_anchors = False
        self.lines: dict[str, int] = {}
        self.key = ""
        self._level = 0
        self._size = 0  # of the data so far, with aliases written out
        self._anchored_sizes: dict[Any, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """``index`` is the place in a sequence or the key's node in a mapping. A key itself has none."""
        event, outer, size_before = self.parser.peek_event(), self.key, self._size
        if index is not None:
            name, written = (index, event) if isinstance(index, int) else (index.value, index)
            self.key = f"{outer}.{name}" if outer else str(name)
            self.lines[self.key] = _line(written)
        self._admit(event)
        self._level += 1
        node = super().compose_node(parent, index)
        self._level -= 1
        if isinstance(parent, MappingNode) and index is None:
            self._check_key(node, parent)
        if not isinstance(event, AliasEvent):
            self._check(node, parent)
            if event.anchor:
                self._anchored_sizes[node] = self._size - size_before
        self.key = outer
        return node

    def _error(self, message: str, place: Any) -> ReadError:
        return ReadError(message, _line(place), self.key)

    def _admit(self, event: Any) -> None:
        if isinstance(event, AliasEvent):
            if (size := self._anchored_sizes.get(self.anchors.get(event.anchor))) is None:
                raise self._error(f"the alias *{event.anchor} has no finished anchor before it", event)
            self._size += size
            if self._size > self.max_size:
                raise self._error(f"its aliases expand it past the limit of {self.max_size:,} bytes", event)
            return
        self._size += 1 + len(getattr(event, "value", ""))
        if event.tag not in _PLAIN_TAGS:
            raise self._error(f"the YAML tag {event.tag!r} is not allowed", event)
        if self._level > MAX_NESTING:
            raise self._error(f"nested too deeply; the limit is {MAX_NESTING} levels", event)

    def _check_key(self, key: Any, mapping: Any) -> None:
        if not isinstance(key, ScalarNode) or len(key.value) > 200:
            raise self._error("a key must be a short word", key)
        if key.value != "<<":
            key.tag = _TAG + "str"
        if mapping.value:
            last_key, last_value = mapping.value[-1]
            self._refuse_decimal_comma(last_value, key, f"{self.key}.{last_key.value}")

    def _check(self, node: Any, parent: Any) -> None:
        if isinstance(node, MappingNode):
            seen: dict[str, Any] = {}
            for key, _ in node.value:
                if (first := seen.setdefault(key.value, key)) is not key:
                    message = f"duplicate key; it is already on line {_line(first)}"
                    raise ReadError(message, _line(key), f"{self.key}.{key.value}".lstrip("."))
        elif isinstance(node, SequenceNode):
            # [64,64] is a pair, but in [0, 0,5, 1] the spaces show that one comma is not like the others.
            pairs = list(itertools.pairwise(node.value))
            spaced = any(_gap(a, b) > 1 and a.end_mark.line == b.start_mark.line for a, b in pairs)
            for left, right in pairs:
                if spaced or (isinstance(right, ScalarNode) and re.match("0[0-9]", right.value)):
                    self._refuse_decimal_comma(left, right, self.key)
        elif re.search("[\ufffd\ud800-\udfff]", node.value):
            raise self._error(f"it holds a character in another encoding; {SAVE_AS_UTF8}", node)
        elif (
            parent and parent.flow_style and not node.style and node.value.count("(") > node.value.count(")")
        ):
            problem = "a bracket is not closed; inside {} or [], put an expression with commas in quotes"
            raise self._error(problem, node)
        elif node.tag in (_TAG + "timestamp", _TAG + "value"):  # Only YAML 1.1 has these.
            node.tag = _TAG + "str"
        elif not node.style and re.fullmatch(r"[-+]?\.[0-9]+[eE][0-9]+", node.value):  # ruamel.yaml's lapse
            node.tag = _TAG + "float"
        elif node.tag in (_TAG + "int", _TAG + "float"):
            try:
                float(self.loader.constructor.construct_object(node))
            except (ValueError, OverflowError, IndexError):
                raise self._error(f"{node.value[:40]!r} is not a number in range", node) from None

    def _refuse_decimal_comma(self, left: Any, right: Any, key: str) -> None:
        """Two neighbours inside brackets may be the halves of one number, such as 0,5."""
        if (
            all(isinstance(half, ScalarNode) and not half.style for half in (left, right))
            and _gap(left, right) == 1
            and re.search(r"(^|[^\w.])[0-9]+$", left.value[-40:])
            and _AFTER_DECIMAL_COMMA.fullmatch(right.value[:40])
        ):
            cure = "write a decimal point, or a space after a comma that separates"
            message = f"'{left.value},{right.value}' looks like a decimal comma; {cure}"
            raise ReadError(message, _line(left), key.lstrip("."))


def _line(place: Any) -> int:
    return place.start_mark.line + 1


def _gap(left: Any, right: Any) -> int:
    return right.start_mark.index - left.end_mark.index
