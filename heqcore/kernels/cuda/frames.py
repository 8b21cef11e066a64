"""The LLVM text around a kernel's loop, which spreads it over a card's threads and joins their sums.

Each thread strides over the points. A warp joins its threads' sums by shuffles, and a second kernel joins
those of all warps. The order depends only on the number of points, so a sum always has the same bits.
"""

from heqcore.kernels.loop import Loop, constant

THREADS, WARP = 256, 32
HEAD_WORDS = 2
# A launch can carry a parameter of this size, which the threads then read at no cost.
LARGEST_PARAMETER = 4096

# A reduction is known by its start: 0 for a sum, −∞ for a maximum and ∞ for a minimum.
_SHARED = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
declare i32 @llvm.nvvm.shfl.sync.down.i32(i32, i32, i32, i32)
define internal double @join(double %a, double %b, double %start) {
  %sum = fadd double %a, %b
  %greater = fcmp ogt double %b, %a
  %maximum = fcmp olt double %start, 0.0
  %wins = icmp eq i1 %greater, %maximum
  %extreme = select i1 %wins, double %b, double %a
  %adds = fcmp oeq double %start, 0.0
  %joined = select i1 %adds, double %sum, double %extreme
  ret double %joined
}
define internal double @over_warp(double %own, double %start) convergent {
entry:
  br label %halve
halve:
  %reach = phi i32 [16, %entry], [%nearer, %halve]
  %value = phi double [%own, %entry], [%joined, %halve]
  %halves = bitcast double %value to <2 x i32>
  %low = extractelement <2 x i32> %halves, i32 0
  %high = extractelement <2 x i32> %halves, i32 1
  %far.low = call i32 @llvm.nvvm.shfl.sync.down.i32(i32 -1, i32 %low, i32 %reach, i32 31)
  %far.high = call i32 @llvm.nvvm.shfl.sync.down.i32(i32 -1, i32 %high, i32 %reach, i32 31)
  %far.half = insertelement <2 x i32> poison, i32 %far.low, i32 0
  %far.halves = insertelement <2 x i32> %far.half, i32 %far.high, i32 1
  %far = bitcast <2 x i32> %far.halves to double
  %joined = call double @join(double %value, double %far, double %start)
  %nearer = lshr i32 %reach, 1
  %more = icmp ne i32 %nearer, 0
  br i1 %more, label %halve, label %done
done:
  ret double %joined
}
"""


def _head(words: int) -> str:
    return f"""
define ptx_kernel void @loop(ptr byval([{words} x i64]) align 8 %parameter) {{
entry:
  %thread32 = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block32 = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %blocks32 = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  %thread = zext i32 %thread32 to i64
  %block = zext i32 %block32 to i64
  %blocks = zext i32 %blocks32 to i64
  %lane = urem i64 %thread, {WARP}
  %leads = icmp eq i64 %lane, 0"""


def _word(name: str, kind: str, index: int, words: str = "%parameter") -> str:
    address = f"%{name}.at = getelementptr i64, ptr {words}, i64 {index}"
    return f"{address}\n%{name} = load {kind}, ptr %{name}.at, align 8"


def kernel_source(loop: Loop, words: int) -> str:
    """Its ``words`` are the number of points, the address for each warp's sums, the table and the constants.

    If they are too many for a parameter, that is their address instead.
    """
    fits = 8 * words <= LARGEST_PARAMETER
    totals, wide = list(enumerate(loop.totals)), f"<{loop.width} x double>"
    lines = [
        *(_SHARED, *loop.declarations, _head(words if fits else 1)),
        "%words = getelementptr i64, ptr %parameter, i64 0" if fits else _word("words", "ptr", 0),
        *(_word("end", "i64", 0, "%words"), _word("partial", "ptr", 1, "%words")),
        f"%table = getelementptr i64, ptr %words, i64 {HEAD_WORDS}",
        f"%constants = getelementptr i64, ptr %table, i64 {loop.words}",
        *loop.setup,
        f"%before = mul i64 %block, {THREADS}",
        "%index = add i64 %before, %thread",
        f"%begin = mul i64 %index, {loop.width}",
        f"%threads = mul i64 %blocks, {THREADS}",
        f"%stride = mul i64 %threads, {loop.width}",
        "%works = icmp slt i64 %begin, %end",
        "br i1 %works, label %body, label %exit",
        *loop.passes("%stride"),
    ]
    for slot, (name, start) in totals:
        lines.append(f"%own{slot} = phi {wide} [splat ({constant(start)}), %entry], [{name}, %latch]")
    for slot, (_, start) in totals:
        lanes = [f"%lane{slot}.{lane}" for lane in range(loop.width)]
        lines += [f"{name} = extractelement {wide} %own{slot}, i32 {at}" for at, name in enumerate(lanes)]
        if loop.in_pairs:
            both = ", ".join(f"double {name}" for name in lanes)
            lines.append(f"%both{slot} = call double @join({both}, {constant(start)})")
        own = f"%both{slot}" if loop.in_pairs else lanes[0]
        lines.append(f"%joined{slot} = call double @over_warp(double {own}, {constant(start)})")
    lines += ["br i1 %leads, label %report, label %return", "report:"]
    lines += [f"%warp = udiv i64 %index, {WARP}", f"%warps = udiv i64 %threads, {WARP}"]
    for slot, _ in totals:
        lines += [
            f"%row{slot} = mul i64 %warps, {slot}",
            f"%place{slot} = add i64 %row{slot}, %warp",
            f"%out{slot} = getelementptr double, ptr %partial, i64 %place{slot}",
            f"store double %joined{slot}, ptr %out{slot}, align 8",
        ]
    return "\n".join([*lines, "br label %return", "return:", "ret void", "}"])


# Each block joins one row of the warps' sums.
JOINING_SOURCE = f"""{_SHARED}
declare void @llvm.nvvm.barrier0()
@by_warp = internal addrspace(3) global [{THREADS // WARP} x double] undef, align 8
{_head(4)}
{_word("warps", "i64", 0)}
{_word("partial", "ptr", 1)}
{_word("starts", "ptr", 2)}
{_word("results", "ptr", 3)}
  %start.at = getelementptr double, ptr %starts, i64 %block
  %start = load double, ptr %start.at, align 8
  %skipped = mul i64 %block, %warps
  %row = getelementptr double, ptr %partial, i64 %skipped
  br label %test
test:
  %i = phi i64 [%thread, %entry], [%next, %body]
  %own = phi double [%start, %entry], [%more, %body]
  %within = icmp slt i64 %i, %warps
  br i1 %within, label %body, label %exit
body:
  %term.at = getelementptr double, ptr %row, i64 %i
  %term = load double, ptr %term.at, align 8
  %more = call double @join(double %own, double %term, double %start)
  %next = add i64 %i, {THREADS}
  br label %test
exit:
  %of_warp = call double @over_warp(double %own, double %start)
  br i1 %leads, label %share, label %meet
share:
  %warp = udiv i64 %thread, {WARP}
  %slot = getelementptr double, ptr addrspace(3) @by_warp, i64 %warp
  store double %of_warp, ptr addrspace(3) %slot, align 8
  br label %meet
meet:
  call void @llvm.nvvm.barrier0()
  %first = icmp eq i64 %thread, 0
  br i1 %first, label %gather, label %return
gather:
  %other = phi i64 [1, %meet], [%following, %gather]
  %so_far = phi double [%of_warp, %meet], [%total, %gather]
  %shared.at = getelementptr double, ptr addrspace(3) @by_warp, i64 %other
  %shared = load double, ptr addrspace(3) %shared.at, align 8
  %total = call double @join(double %so_far, double %shared, double %start)
  %following = add i64 %other, 1
  %remains = icmp slt i64 %following, {THREADS // WARP}
  br i1 %remains, label %gather, label %report
report:
  %result = getelementptr double, ptr %results, i64 %block
  store double %total, ptr %result, align 8
  br label %return
return:
  ret void
}}
"""
