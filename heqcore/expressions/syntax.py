"""Text to a tree, within limits on length and depth."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from heqcore.errors import InputError
from heqcore.expressions.vocabulary import COMPARISONS, FUNCTION_ALIASES, FUNCTIONS, OPERATORS, RANDOM

MAX_LENGTH = 10_000
MAX_DEPTH = 40

_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–‐‑‒", "-"),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", ""),
        **{"≤": "<=", "≥": ">=", "≠": "!=", "𝜋": "π", "（": "(", "）": ")"},
    }
)
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|&&|\|\||\S")
_SPELLINGS = {"**": "^", "&": "and", "&&": "and", "|": "or", "||": "or", "~": "not"}


@dataclass(frozen=True)
class Node:
    """A piece of an expression. ``constant`` is its value, if no name is in it.

    A ``chain`` joins its children from left to right by ``operators``, so a long sum is not deep.
    A ``comparison`` tests each child against the next. A ``member`` of a family has its index as its child.
    """

    kind: str  # number, name, member, call, chain or comparison
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()
    constant: float | None = None

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def apply(self, values: Iterator[Any]) -> Any:
        """This node's numerical value, taking its children's one at a time to keep few arrays alive."""
        if self.kind == "call":
            return (OPERATORS.get(self.text) or FUNCTIONS[self.text][1])(*values)
        left, passed = next(values), 1.0
        for operator, right in zip(self.operators, values, strict=True):
            if self.kind == "chain":
                left = OPERATORS[operator](left, right)
            else:
                left, passed = right, passed * OPERATORS[operator](left, right)
        return left if self.kind == "chain" else passed


def quoted(text: str) -> str:
    """``text`` as a message shows it."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


@functools.lru_cache(maxsize=256)
def read(text: str) -> Node:
    """The tree of ``text``. Every constant part of it is a finite number."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is too long: {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    with np.errstate(all="ignore"):
        return _Reader(text).whole()


def names_in(text: str) -> set[str]:
    """The names of values that ``text`` uses."""
    return {node.text for node in read(text).walk() if node.kind in ("name", "member")} - {"pi"}


def canonical(text: str) -> str:
    """``text`` with one spelling of each operator and constant, and one space between them."""
    return " ".join("pi" if token == "π" else token for token in _Reader(text).tokens[1:-1])


class _Reader:
    """Recursive descent, with Python's order of operations and ``^`` for ``**``."""

    def __init__(self, text: str) -> None:
        self.text = text
        plain = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda found: f"^({found[0].translate(_SUPERSCRIPTS)})", text)
        words = _TOKEN.findall(plain.translate(_PASTED))
        self.tokens = ["", *(_SPELLINGS.get(word, word) for word in words), ""]
        self.position = 1
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"cannot read {quoted(self.text)}: {problem}")

    def unexpected(self) -> NoReturn:
        before, token = self.tokens[self.position - 1], self.next
        if not token:
            self.fail("it ends too soon; is a bracket or a term missing?" if before else "it is empty")
        if token == "," and before[-1:].isdigit() and self.tokens[self.position + 1][:1].isdigit():
            self.fail("write numbers with a decimal point and no comma")
        if (token[0].isalnum() or token == "(") and (before[-1:].isalnum() or before in (")", "]")):
            self.fail(f"an operator such as * is missing between {quoted(before)} and {quoted(token)}")
        self.fail(f"unexpected {quoted(token)}" + (f" after {quoted(before)}" if before else ""))

    def close(self, bracket: str = ")") -> None:
        if self.next != bracket:
            self.unexpected()
        self.take()

    def build(self, kind: str, text: str, children: list[Node], operators: tuple[str, ...] = ()) -> Node:
        node = Node(kind, text, tuple(children), operators)
        known = kind != "call" or text in FUNCTIONS or text in OPERATORS
        if not known or any(child.constant is None for child in children):
            return node
        value = float(node.apply(np.float64(child.constant) for child in children))
        if not math.isfinite(value):
            self.fail("a part of it is too large to compute, or undefined; numbers must be finite")
        return Node(kind, text, node.children, operators, value)

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")
        node = rule()
        self.depth -= 1
        return node

    def series(self, operators: tuple[str, ...], rule: Callable[[], Node], kind: str = "chain") -> Node:
        children, used = [rule()], []
        while self.next in operators:
            used.append(self.take())
            children.append(rule())
        return self.build(kind, "", children, tuple(used)) if used else children[0]

    def whole(self) -> Node:
        node = self.either()
        if self.next:
            self.unexpected()
        return node

    def either(self) -> Node:
        return self.series(("or",), lambda: self.series(("and",), self.test))

    def test(self) -> Node:
        if self.next == "not":
            return self.build("call", self.take(), [self.nested(self.test)])
        return self.series(COMPARISONS, self.sum, "comparison")

    def sum(self) -> Node:
        return self.series(("+", "-"), lambda: self.series(("*", "/"), self.factor))

    def factor(self) -> Node:
        if self.next in ("+", "-"):
            sign, operand = self.take(), self.nested(self.factor)
            return operand if sign == "+" else self.build("call", "negate", [operand])
        before = self.tokens[self.position - 1]
        base = self.atom()
        # 4π is common in pasted text. After / or ^ it has two readings, and is refused.
        if base.kind == "number" and self.next == "π" and before not in ("/", "^"):
            return self.build("chain", "", [base, self.nested(self.factor)], ("*",))
        if self.next != "^":
            return base
        return self.build("call", self.take(), [base, self.nested(self.factor)])

    def atom(self) -> Node:
        token = self.next
        if token == "(":
            self.take()
            inner = self.nested(self.either)
            self.close()
            return inner
        if token in ("pi", "π"):
            self.take()
            return Node("name", "pi", constant=math.pi)
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                self.fail(f"{quoted(token)} is too large; numbers must be finite")
            return Node("number", self.take(), constant=float(token))
        if not re.match(r"[^\W\d]", token) or token in ("and", "or", "not"):
            self.unexpected()
        self.take()
        if self.next == "[":
            self.take()
            index = self.nested(self.either)
            self.close("]")
            return Node("member", token, (index,))
        return self.call(FUNCTION_ALIASES.get(token, token)) if self.next == "(" else Node("name", token)

    def call(self, name: str) -> Node:
        if name in OPERATORS:
            self.fail(f"unknown function {name!r}")
        self.take()
        arguments = [] if self.next == ")" else [self.nested(self.either)]
        while self.next == ",":
            self.take()
            arguments.append(self.nested(self.either))
        self.close()
        if name in FUNCTIONS or name in RANDOM:
            wanted = 0 if name in RANDOM else FUNCTIONS[name][0]
            if len(arguments) < 2 if wanted is None else len(arguments) != wanted:
                count = "2 or more" if wanted is None else wanted
                self.fail(f"{name} takes {count} argument{'s' * (wanted != 1)}, not {len(arguments)}")
        return self.build("call", name, arguments)
