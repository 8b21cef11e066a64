"""What an expression will grow into, told from its text alone, before any algebra."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from heqcore.errors import InputError
from heqcore.expressions.symbolic import is_function
from heqcore.expressions.syntax import Node, read
from heqcore.models.names import Names, under_key

# With definitions and sums written out: the names, numbers and operations, and how deep they nest.
MAX_SIZE = 60_000
MAX_NESTING = 80
MAX_FUNCTION_DEPTH = 8
# A family of up to this many is written out pair by pair, exactly as a user would write it.
FEW_MEMBERS = 5


class Size(NamedTuple):
    parts: int
    nesting: int
    functions: int


def is_sum(node: Node) -> bool:
    return node.kind == "call" and node.text == "sum"


def index_of(node: Node) -> str:
    """The index that a sum runs over."""
    if len(node.children) != 2 or node.children[0].kind != "name" or node.children[0].text == "pi":
        raise InputError("sum takes the name of an index and an expression, as in sum(i, eta[i]^2)")
    return node.children[0].text


class Outline:
    """A definition stands for its text, so it may use the index of a sum that it is written in."""

    def __init__(self, names: Names, counts: Mapping[str, int]) -> None:
        self._names, self._counts = names, counts
        self._sizes: dict[str, Size] = {}
        self._free: dict[str, frozenset[str]] = {}
        self._closed_sums: dict[Node, int] = {}
        for name, text in names.texts.items():
            with under_key(names.key(name)):
                tree = read(text)
                self._free[name], self._sizes[name] = self.free_names(tree), self.check(tree)

    def free_names(self, node: Node) -> frozenset[str]:
        """The names that it takes from outside, also through definitions."""
        if node.kind == "name":
            inner = self._free.get(node.text) if node.text in self._names.definitions else None
            return (inner or frozenset()) | {node.text}
        found = frozenset().union(*map(self.free_names, node.children))
        return found - {index_of(node)} if is_sum(node) else found

    def _uses(self, node: Node, index: str, seen: set[str]) -> Iterator[Node]:
        """The parts in which this index appears, outermost first."""
        if index not in self.free_names(node):
            return
        yield node
        if node.kind == "name" and node.text != index and node.text not in seen:
            seen.add(node.text)
            yield from self._uses(read(self._names.definitions[node.text]), index, seen)
        for child in node.children:
            yield from self._uses(child, index, seen)

    def count(self, node: Node) -> int:
        """The number of terms in a sum."""
        index = index_of(node)
        members = (part for part in self._uses(node.children[1], index, set()) if part.kind == "member")
        counts = {part.text: self._counts[part.text] for part in members if part.text in self._counts}
        if len(set((counts or self._counts).values())) != 1:
            if not counts:
                raise InputError(
                    f"the sum over {index} needs a family of fields to run over, as in eta[{index}]"
                )
            listed = " and ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"the sum over {index} runs over families of different counts: {listed}")
        return max((counts or self._counts).values())

    def is_over_pairs(self, node: Node) -> bool:
        """Whether a long sum holds another that depends on its index."""
        inner = self._uses(node.children[1], index_of(node), set())
        return self.count(node) > FEW_MEMBERS and any(map(is_sum, inner))

    def check(self, node: Node, by_pairs: bool = True) -> Size:
        """Refuse what would grow too far. Unless taken ``by_pairs``, a sum over pairs is written out."""
        self._closed_sums = {}
        size = self._size(node, frozenset(), by_pairs)
        if (parts := size.parts + sum(self._closed_sums.values())) > MAX_SIZE:
            raise InputError(
                f"with its definitions and sums written out, this has about {parts:,} parts; "
                f"the limit is {MAX_SIZE:,}"
            )
        if size.nesting > MAX_NESTING or size.functions > MAX_FUNCTION_DEPTH:
            raise InputError(
                "with its definitions written out, this is nested too deeply; the limits are "
                f"{MAX_NESTING} levels, and {MAX_FUNCTION_DEPTH} of functions"
            )
        return size

    def _size(self, node: Node, indices: frozenset[str], by_pairs: bool) -> Size:
        if node.kind == "name" and node.text in self._sizes and node.text not in indices:
            if indices & self._free[node.text]:
                return self._size(read(self._names.texts[node.text]), indices, by_pairs)
            size = self._sizes[node.text]
            return size._replace(nesting=size.nesting + 1)
        if node.constant is not None or not node.children:
            return Size(1, 0, 0)
        inner = indices | {index_of(node)} if is_sum(node) else indices
        sizes = [self._size(child, inner, by_pairs) for child in node.children]
        parts, nesting, functions = zip(*sizes, strict=True)
        size = Size(1 + sum(parts), 1 + max(nesting), is_function(node) + max(functions))
        if not is_sum(node):
            return size
        count = self.count(node)
        if indices & self.free_names(node):  # It is translated for one member below, at, and above the outer.
            return size._replace(parts=size.parts * (3 if by_pairs and count > FEW_MEMBERS else count))
        if count <= FEW_MEMBERS:
            return size._replace(parts=size.parts * count)
        self._closed_sums[node] = size.parts * count
        return size._replace(parts=1)
