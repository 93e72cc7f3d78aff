"""The scan's instructions a point, counted in its machine code, and the ceilings that they set.

This is an estimate on paper, from published rates. It needs no GPU, only the extra `nvrtc`.
"""

import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.timing import row
from mvee_gpu.backends.cuda.sources import MAX_STATIC, OPTIONS, THREADS, Module, tile_rows

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
PASSING = 0.001
"""The share of rows that the screen leaves to float64, as in a scan of ten million."""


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

    def count(self, positions: range | list[int]) -> Counter[str]:
        """Count instructions by name and by kind."""
        counts: Counter[str] = Counter()
        for name in (self.instructions[at].name for at in positions):
            wide = re.match(r"D(ADD|MUL|FMA|SETP)|[FI]2[FI].*F64", name)
            counts.update([name.split(".")[0], "all"] + ["float64"] * bool(wide))
            counts["memory"] += name.startswith(("LDS", "STS", "LDG", "STG"))
        return counts

    def loop_with(self, *names: str, least: int = 1) -> range:
        return next(
            loop for loop in self.loops if all(self.count(loop)[name] >= least for name in names)
        )

    def usual_path(self, loop: range) -> list[int]:
        """Return the shortest way through a loop that does all of its float32 products."""
        best: dict[int, tuple[int, int, list[int]]] = {loop.start: (0, 0, [])}
        for at in loop:
            each = self.instructions[at]
            if at not in best:
                continue
            products, length, path = best[at]
            onward = products - each.name.startswith("FFMA"), length + 1, [*path, at]
            falls = each.target is None or each.conditional or at == loop[-1]
            for to in [at + 1] * falls + [each.target] * ((each.target or 0) > at):
                best[to] = min(best.get(to, onward), onward)
        return best[loop.stop][2]


def instructions(d: int, dtype: type, architecture: int) -> dict[str, float]:
    """Return the screened scan's instructions a point, by kind."""
    module = Module.of("screened_scan", dtype, d if d <= MAX_STATIC else 0)
    built = build(module, architecture)
    code = Code(disassemble(built.cubin), built.names[module.expression("screened_scan")])
    terms = np.minimum(np.arange(4, d + 4, 4), d).sum()  # columns, over the groups of four outputs
    parts: list[tuple[range | list[int], float]]
    if module.width:
        tile, rows = code.loop_with("BAR", "FFMA"), tile_rows(d) // THREADS
        body = code.loop_with("FFMA")
        parts = [(code.usual_path(body), 1.0), ([at for at in tile if at not in body], 1 / rows)]
        assert code.count(parts[0][0])["FFMA"] >= d * (d + 1) / 2, "the path misses some products"
    else:
        staged = sum(-(-min(first + 32, d) // 32) * 32 for first in range(0, d, 32))
        product, staging = code.loop_with("FFMA", least=16), code.loop_with("LDG", "STS", least=8)
        parts = [(product, 4 * terms / code.count(product)["FFMA"])]
        parts.append(
            (staging, 1.25 * staged / code.count(staging)["STS"])
        )  # the map adds a quarter

    # A warp takes the float64 path if any of its 32 rows does.
    precise = code.loop_with("DFMA")
    parts.append((precise, (1 - (1 - PASSING) ** 32) * terms))
    kinds = ("all", "float64", "memory")
    return {kind: sum(code.count(at)[kind] * times for at, times in parts) for kind in kinds}


def ceiling(counts: dict[str, float], row_bytes: int, card: Card) -> float:
    """Return the bytes a second that the arithmetic allows, as a share of the bandwidth."""
    clocks = max(counts[kind] / lanes for kind, lanes in card.lanes.items())
    return card.clocks_per_second / clocks * row_bytes / card.bytes_per_second


def main() -> None:
    print("Estimates from instruction counts and published rates, not measurements.")
    print("A ceiling of 100% or more means that bandwidth is the limit.\n")
    names = "input", "instructions a point", "float64", "loads and stores"
    row(*names, *(f"{name}, ceiling" for name in CARDS))
    print("|" + "---|" * (len(names) + len(CARDS)))
    for d in (1, 2, 3, 6, 10, 16, 25, 32, 100):
        for dtype in (np.float32, np.float64):
            counts = {
                card.architecture: instructions(d, dtype, card.architecture)
                for card in CARDS.values()
            }
            size = d * np.dtype(dtype).itemsize
            shares = [ceiling(counts[card.architecture], size, card) for card in CARDS.values()]
            cells = (f"{value:,.{int(value < 100)}f}" for value in counts[89].values())
            row(f"d = {d}, {dtype.__name__}", *cells, *(f"{share:.0%}" for share in shares))


if __name__ == "__main__":
    main()
