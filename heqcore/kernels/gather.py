"""The instructions that read rows at a vector of indices.

On a grid most neighbours of consecutive points are evenly spaced themselves. A plain load is then several
times as fast as the processor's gather, so the loop tests for that and branches.
"""

from heqcore.kernels.trace import Trace, Value


def gather(trace: Trace, table: str, rows: list[str], size: int, stride: int) -> list[Value]:
    """From each of ``rows``, the items of ``size`` bytes at the present point's indices in ``table``."""
    if not rows:
        return []
    width, item = trace.width, "double" if size == 8 else "float"
    vector, integers = f"<{width} x {item}>", f"<{width} x i32>"
    label = f"g{len(trace.lines)}"

    def write(instruction: str) -> str:
        # What one branch computes is not there in the other, so nothing may be shared by its text.
        name = f"%{label}.{len(trace.lines)}"
        trace.lines.append(f"{name} = {instruction}")
        return name

    def lanes(numbers: list[int]) -> str:
        return f"<{', '.join(f'i32 {number}' for number in numbers)}>"

    def load(address: str, offset: int = 0) -> str:
        return write(
            f"load {vector}, ptr {write(f'getelementptr {item}, ptr {address}, i32 {offset}')}, align {size}"
        )

    def evenly(row: str) -> str:
        address = write(f"getelementptr {item}, ptr {row}, i32 {first}")
        if stride == 1 or width == 1:
            return load(address)
        # Two vectors that overlap by one item, so that neither reads past the last index.
        picked = lanes([2 * lane + (2 * lane >= width) for lane in range(width)])
        pair = f"{vector} {load(address)}, {vector} {load(address, width - 1)}"
        return write(f"shufflevector {pair}, {integers} {picked}")

    def scattered(row: str) -> str:
        result = "poison"
        for lane, index in enumerate(each):
            value = write(
                f"load {item}, ptr {write(f'getelementptr {item}, ptr {row}, i32 {index}')}, align 1"
            )
            result = write(f"insertelement {vector} {result}, {item} {value}, i32 {lane}")
        return result

    def index(lane: int) -> str:
        return write(f"load i32, ptr {write(f'getelementptr i32, ptr {start}, i32 {lane}')}, align 4")

    start = write(f"getelementptr i32, ptr {table}, i64 %i")
    first = index(0)
    if width == 1:
        values = [evenly(row) for row in rows]
    else:
        indices = write(f"load {integers}, ptr {start}, align 4")
        spread = write(f"shufflevector {integers} {indices}, {integers} poison, {integers} zeroinitializer")
        even = write(f"add {integers} {spread}, {lanes([stride * lane for lane in range(width)])}")
        equal = write(f"bitcast <{width} x i1> {write(f'icmp eq {integers} {indices}, {even}')} to i{width}")
        test = write(f"icmp eq i{width} {equal}, -1")
        trace.lines += [f"br i1 {test}, label %{label}.even, label %{label}.uneven", f"{label}.even:"]
        fast = [evenly(row) for row in rows]
        trace.lines += [f"br label %{label}.done", f"{label}.uneven:"]
        each = [index(lane) for lane in range(width)]
        slow = [scattered(row) for row in rows]
        trace.lines += [f"br label %{label}.done", f"{label}.done:"]
        values = [
            write(f"phi {vector} [{one}, %{label}.even], [{other}, %{label}.uneven]")
            for one, other in zip(fast, slow, strict=True)
        ]
    if size == 4:
        values = [write(f"fpext {vector} {value} to {trace.type}") for value in values]
    return [Value(trace, value) for value in values]
