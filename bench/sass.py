"""The scan's instructions a point, counted in its machine code, and the ceilings that they set.

This is an estimate on paper, from published rates. It needs no GPU, only the extra `nvrtc`.
"""

import math
import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.timing import against, row, run_tables
from mvee_gpu.backends.columns import LANE_COLUMNS
from mvee_gpu.backends.cuda.scan import TILES_A_BLOCK
from mvee_gpu.backends.cuda.sources import (
    MAX_STATIC,
    MAX_STATIC_SCREEN,
    OPTIONS,
    SLAB,
    Module,
    width_for,
)

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
KINDS = ("all", "float64", "memory")
GROUP = 4
"""As in kernels/cuda/mapper.cuh."""


class Card(NamedTuple):
    architecture: int
    bytes_per_second: float
    clocks_per_second: float
    """Summed over its multiprocessors."""
    lanes: dict[str, int]
    """Instructions that a multiprocessor finishes in a clock, by kind."""


CARDS = {
    "RTX 4090": Card(89, 1008e9, 128 * 2.52e9, {"all": 128, "float64": 2, "memory": 16}),
    "A100": Card(80, 1555e9, 108 * 1.41e9, {"all": 64, "float64": 32, "memory": 32}),
    "H100": Card(90, 3350e9, 132 * 1.98e9, {"all": 128, "float64": 64, "memory": 32}),
}


class Build(NamedTuple):
    log: str
    ptx: str
    cubin: bytes
    names: dict[str, str]
    """The mangled name of each expression."""


def build(module: Module, architecture: int) -> Build:
    """Compile as CuPy would, but past NVRTC's cache, whose hits have no log."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(module.source(), module.file, [], [])
    options = [*OPTIONS, *ADDED_BY_CUPY, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        for expression in module.expressions():
            nvrtc.addNameExpression(program, expression)
        try:
            nvrtc.compileProgram(
                program, options + ["--no-cache"] * (nvrtc.getVersion() >= (12, 9))
            )
        except RuntimeError:
            raise SyntaxError(nvrtc.getProgramLog(program)) from None
        names = {each: nvrtc.getLoweredName(program, each) for each in module.expressions()}
        ptx = nvrtc.getPTX(program).decode()
        return Build(nvrtc.getProgramLog(program), ptx, nvrtc.getCUBIN(program), names)
    finally:
        nvrtc.destroyProgram(program)


class Resources(NamedTuple):
    """What a thread of a module's first kernel takes. All but the registers are bytes."""

    registers: int
    stack: int
    spilled: int

    @staticmethod
    def of(log: str) -> "Resources":
        patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
        return Resources(*(int(re.findall(each, log)[0]) for each in patterns))


def disassemble(cubin: bytes) -> str:
    in_wheel = Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/nvdisasm")
    if not (tool := next(in_wheel, None) or shutil.which("nvdisasm")):
        raise FileNotFoundError("nvdisasm is not on the PATH; pip install nvidia-cuda-nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "module.cubin").write_bytes(
            cubin + b"\0"
        )  # CuPy cuts off the last byte
        return subprocess.run([tool, "-c", path], capture_output=True, text=True, check=True).stdout


class Instruction(NamedTuple):
    name: str
    conditional: bool
    target: int | None


class Code:
    """The instructions of one kernel, and its loops as ranges of them, shortest first."""

    def __init__(self, listing: str, name: str) -> None:
        body = listing.split(f".text.{name}:")[1].split(".section")[0]
        lines = re.findall(r"^(\.L_\w+):|/\*[0-9a-f]{4,}\*/\s+(@\S+ )?\s*([^;]+);", body, re.M)
        labels, texts = {}, []
        for label, condition, text in lines:
            labels[label] = len(texts)
            texts += [] if label else [(condition, text)]
        self.instructions = []
        for condition, text in texts:
            jump = re.match(r"BRA\S* (.*)`\((\S+)\)", text)
            maybe = bool(condition or (jump and jump[1].strip()))
            self.instructions.append(Instruction(text.split()[0], maybe, jump and labels[jump[2]]))
        ends = {
            each.target: at + 1
            for at, each in enumerate(self.instructions)
            if each.target is not None and each.target < at
        }
        self.loops = sorted((range(*pair) for pair in ends.items()), key=len)

    def count(self, positions: Iterable[int]) -> Counter[str]:
        """Count instructions by name and by kind."""
        counts: Counter[str] = Counter()
        for name in (self.instructions[at].name for at in positions):
            wide = re.match(r"D(ADD|MUL|FMA|SETP)|[FI]2[FI].*F64", name)
            counts.update([name.split(".")[0], "all"] + ["float64"] * bool(wide))
            counts["memory"] += name.startswith(("LDS", "STS", "LDG", "STG"))
        return counts

    def loop_with(self, within: range | None = None, **least: int) -> range:
        """Return the shortest loop that has at least so many of some instructions."""
        loops = [each for each in self.loops if within is None or _inside(each, within)]
        return next(each for each in loops if self.count(each) >= Counter(least))

    def loop_around(self, inner: range) -> range:
        return next(each for each in self.loops if _inside(inner, each))

    def usual_path(self, loop: range, *through: range) -> Counter[str]:
        """Count the shortest way through a loop that does all its products and staging.

        It passes `through` some inner loops, whose instructions are left out. Any others are rare.
        """
        inner = {at for each in self.loops if _inside(each, loop) for at in each}
        wanted = {at for each in through for at in each}
        best: dict[int, tuple[int, int, list[int]]] = {loop.start: (0, 0, [])}
        for at in loop:
            each = self.instructions[at]
            if at not in best:
                continue
            work = at not in inner and each.name.startswith(("FFMA", "DFMA", "STS"))
            work += len(loop) * any(at == other.start for other in through)
            debt, length, path = best[at]
            onward = debt - work, length + 1, [*path, at]
            falls = each.target is None or each.conditional or at == loop[-1]
            for to in [at + 1] * falls + [each.target] * ((each.target or 0) > at):
                best[to] = min(best.get(to, onward), onward)
        return self.count(at for at in best[loop.stop][2] if at not in wanted)


def _inside(inner: range, outer: range) -> bool:
    return inner != outer and outer.start <= inner.start and inner.stop <= outer.stop


def _total(*parts: tuple[float, dict[str, float]]) -> dict[str, float]:
    return {kind: sum(times * counts[kind] for times, counts in parts) for kind in KINDS}


class Kernel:
    """The machine code of `scan` or `screened_scan`."""

    def __init__(self, name: str, d: int, dtype: type, architecture: int) -> None:
        most = MAX_STATIC_SCREEN if name == "screened_scan" else MAX_STATIC
        module = Module.of(name, dtype, width_for(d, most))
        built = build(module, architecture)
        self.registers = Resources.of(built.log).registers
        self._code = Code(disassemble(built.cubin), built.names[module.expression(name)])
        self._d = d

    def screen(self) -> dict[str, float]:
        """Return the instructions of a row that the screen clears, by kind."""
        return self._unrolled("FFMA") if self._d <= MAX_STATIC_SCREEN else self._tiled("FFMA")

    def exact(self) -> dict[str, float]:
        """Return those of a row that is scored in float64, in a full tile."""
        return self._unrolled("DFMA") if self._d <= MAX_STATIC else self._tiled("DFMA")

    def screened(self, failing: float) -> dict[str, float]:
        """Return those of an average row, if a share fail and each block takes its fewest tiles."""
        queue = self._code.count(self._code.loop_with(ATOMS=1, FLO=1, STS=1))
        in_float64 = math.ceil(failing * TILES_A_BLOCK) / TILES_A_BLOCK
        return _total(
            (1, self.screen()), (1 - (1 - failing) ** 32, queue), (in_float64, self.exact())
        )

    def _unrolled(self, product: str) -> dict[str, float]:
        code, d = self._code, self._d
        loops = (each for each in code.loops if code.count(each)[product] >= d * (d + 1) // 2 + d)
        # A screen of float64 points has DFMA too.
        loop = next(each for each in loops if (product == "FFMA") == bool(code.count(each)["FFMA"]))
        counts = code.usual_path(loop)
        rows = counts["LDG"] // d if d <= 4 else round(counts[product] / (d * (d + 3) / 2) - 0.3)
        assert counts[product] >= rows * d * (d + 3) / 2 > 0, "the path misses some products"
        return _total((1 / rows, counts))

    def _tiled(self, product: str) -> dict[str, float]:
        """Follow the loops of `Mapper<T, 0>`: tiles, slabs of outputs, slabs of columns, groups."""
        code, slabs = self._code, -(-self._d // SLAB)
        group = code.loop_with(**{product: GROUP * SLAB})
        rows = code.count(group)[product] // (GROUP * SLAB)  # that a thread takes
        column = code.loop_around(group)
        output = code.loop_around(column)
        fill = code.loop_with(column, LDG=8, STS=8)
        square = code.usual_path(column, fill, group)
        triangle = code.usual_path(column, fill)
        assert triangle[product] >= rows * SLAB * (SLAB + 1) / 2, "the path misses some products"
        first = -(-(self._d - (slabs - 1) * SLAB) // GROUP) * GROUP  # columns of the short slab
        share = first * (first + 1) / (SLAB * (SLAB + 1))
        squares = slabs * (slabs - 1) / 2
        groups = (squares * SLAB - (slabs - 1) * (SLAB - first)) / GROUP
        tile = _total(
            (1, code.usual_path(code.loop_around(output), output)),
            (slabs, code.usual_path(output, column)),
            ((squares + slabs) * rows * SLAB / code.count(fill)["STS"], code.count(fill)),
            (slabs - 1 + share, triangle),
            (squares + 1 - share, square),
            (groups, code.count(group)),
        )
        return _total((1 / rows, tile))


def ceiling(counts: dict[str, float], row_bytes: int, card: Card) -> float:
    """Return the bytes a second that the arithmetic allows, as a share of the bandwidth."""
    clocks = max(counts[kind] / lanes for kind, lanes in card.lanes.items())
    return card.clocks_per_second / clocks * row_bytes / card.bytes_per_second


def targets() -> None:
    print("\nThe scan of float32, for sm_90.\n")
    row("count", "found", "at most")
    print("|---|---|---|")
    kernels = {d: Kernel("screened_scan", d, np.float32, 90) for d in (3, 25, 32, 33, 128)}
    cleared = {d: kernel.screen()["all"] for d, kernel in kernels.items()}
    unscreened = Kernel("scan", 128, np.float32, 90).exact()["all"]
    failing = kernels[128].screened(0.1)["all"]
    for name, value, target, digits in [
        ("instructions a point, d = 3", cleared[3], 30, 1),
        ("instructions a point, d = 25", cleared[25], 650, 0),
        ("registers, d = 25", kernels[25].registers, 128, 0),
        ("d = 33, beside d = 32", cleared[33] / cleared[32], 1.5, 2),
        ("d = 128 with 10% failing the screen, beside no screen", failing / unscreened, 1, 2),
    ]:
        row(name, against(value, target, digits), target)


def ceilings() -> None:
    print("\nEstimates from instruction counts and published rates, not measurements.")
    print(
        "The counts are for sm_90. A ceiling of 100% or more means that bandwidth is the limit.\n"
    )
    names = "input", "instructions a point", "float64", "loads and stores", "with no screen"
    row(*names, *(f"{name}, ceiling" for name in CARDS))
    print("|" + "---|" * (len(names) + len(CARDS)))
    for d in (1, 3, 6, 10, 16, 25, 32, 33, 48, 49, 128):
        for dtype in (np.float32, np.float64):
            counts = {
                card.architecture: Kernel("screened_scan", d, dtype, card.architecture).screen()
                for card in CARDS.values()
            }
            size = d * np.dtype(dtype).itemsize
            shares = [ceiling(counts[card.architecture], size, card) for card in CARDS.values()]
            values = *counts[90].values(), Kernel("scan", d, dtype, 90).exact()["all"]
            cells = (f"{value:,.{int(value < 100)}f}" for value in values)
            row(f"d = {d}, {dtype.__name__}", *cells, *(f"{share:.0%}" for share in shares))


def small_sets() -> None:
    print("\nA thread of the kernel that fits small sets of float32, for sm_90.\n")
    row("d", "registers", "stack, bytes", "spilled, bytes")
    print("|---|---|---|---|")
    for d in range(1, LANE_COLUMNS + 1):
        row(d, *Resources.of(build(Module.of("fit_sets", np.float32, d), 90).log))


if __name__ == "__main__":
    run_tables(__doc__, targets, ceilings, small_sets)
