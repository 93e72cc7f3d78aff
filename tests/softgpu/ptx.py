"""Reading one kernel of a PTX module, into instructions whose operands are all registers.

Constants and the addresses of variables get registers too, which the launch fills.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

_SPECIAL = ("_", "%tid.x", "%laneid", "%ntid.x", "%ctaid.x", "%ctaid.y", "%nctaid.x", "%nctaid.y")
"""The registers from 0 up. launch.cpp fills them, but the first takes unwanted results."""

_FIXED = dict.fromkeys(("%tid.y", "%tid.z", "%ctaid.z"), 0) | {"WARP_SZ": 32}
_FIXED |= dict.fromkeys(("%ntid.y", "%ntid.z", "%nctaid.z"), 1)

_VARIABLE = re.compile(
    r"\.(?P<space>shared|local|param)\s+(?:\.align (?P<align>\d+)\s+)?\.[busf](?P<bits>\d+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align \d+\s+)?(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?"
)
_STATEMENT = re.compile(
    r"[\s{}]*(?:(?P<label>[\w$]+):|(?:@(?P<guard>!?[%\w]+)\s+)?(?P<opcode>[.\w:]+)(?P<rest>[^;]*);)"
)
_SCOPE = re.compile(r"\{\s*\.reg\b(?:[^{}]|\{[^{}]*\})*\}")
_ADDRESS = re.compile(r"\[([^]+]+)\+?([^]]*)\]")
_WORD = re.compile(r"[!%\w$.-]+")


class Instruction(NamedTuple):
    opcode: str
    operands: list[int]
    """Registers, or for a branch the position of its target."""
    guard: int = 0
    negated: bool = False
    text: str = ""


@dataclass
class Entry:
    name: str
    max_threads: int = 1024
    code: list[Instruction] = field(default_factory=list)
    registers: dict = field(default_factory=lambda: {n: k for k, n in enumerate(_SPECIAL)})
    """The number of each register. One that holds a constant has that for its name."""
    parameters: list[slice] = field(default_factory=list)
    """Where each parameter lies in the space of parameters."""
    sizes: dict = field(default_factory=lambda: {"param": 0, "shared": 0, "local": 0})


def read_entry(module, name):
    module = re.sub(r"//.*|^\s*\.(?:loc|file)\s.*", "", module, flags=re.M)
    head, _, rest = module.partition(f".entry {name}(")[2].partition("{")
    body = re.split(r"^\s*\.(?:visible|entry|func|weak)", rest, flags=re.M)[0]
    body = _SCOPE.sub(_with_own_names, body[: body.rindex("}")])
    reader = _Reader(Entry(name))
    if bound := re.search(r"\.maxntid (\d+)", head):
        reader.entry.max_threads = int(bound[1])
    reader.entry.parameters = [reader.place(each) for each in _VARIABLE.finditer(head)]
    shared = (each for each in _VARIABLE.finditer(module) if each["space"] == "shared")
    used = {each["name"]: each for each in shared if each["name"] in body}
    local = [each for each in _VARIABLE.finditer(body) if each["space"] == "local"]
    # Dynamic shared memory has no count, and begins where the rest ends.
    for variable in [*sorted(used.values(), key=lambda each: each["count"] == ""), *local]:
        reader.place(variable)
    return reader.read(body)


def _with_own_names(scope):
    """Inline assembly declares registers in braces, which may hide those of the kernel."""
    text = scope[0]
    for name in re.findall(r"\.reg\s+\.\w+\s+(%\w+)", text):
        text = re.sub(rf"{name}\b", f"{name}_inner", text)
    return text


class _Reader:
    def __init__(self, entry):
        self.entry, self._values = entry, dict(_FIXED)

    def place(self, variable):
        """Give a variable the next room in its space."""
        width, sizes, space = int(variable["bits"]) // 8, self.entry.sizes, variable["space"]
        start = sizes[space] + -sizes[space] % int(variable["align"] or width)
        sizes[space] = start + width * (
            1 if variable["count"] is None else int(variable["count"] or 0)
        )
        self._values[variable["name"]] = start
        return slice(start, sizes[space])

    def read(self, body):
        code, labels = self.entry.code, {}
        for statement in _STATEMENT.finditer(body):
            if statement["label"]:
                labels[statement["label"]] = len(code)
            elif not statement["opcode"].startswith("."):
                self._instruction(statement)
        code.append(Instruction("exit", [0]))
        for step in code:
            if step.opcode.startswith("bra"):
                step.operands[0] = labels[step.operands[0]]
        return self.entry

    def _instruction(self, statement):
        opcode, rest, guard = statement["opcode"], statement["rest"].strip(), statement["guard"]
        words = _WORD.findall(_ADDRESS.sub(lambda found: f"{found[1]}, {found[2] or 0}", rest))
        name, _, modifiers = opcode.partition(".")
        if name == "mov" and "{" in rest:
            name = "unpack" if rest.startswith("{") else "pack"
        elif name == "red":
            name, words = "atom", ["_", *words]
        elif name == "shfl" and "|" not in rest:
            words.insert(1, "_")
        elif name == "setp" and "|" in rest:
            name = "unknown"  # it has a second result
        operands = words if name == "bra" else [self._register(word) for word in words] or [0]
        predicate = self._register(guard.lstrip("!")) if guard else 0
        negated, text = bool(guard) and guard.startswith("!"), " ".join(statement[0].split())
        self.entry.code.append(
            Instruction(f"{name}.{modifiers}", operands, predicate, negated, text)
        )

    def _register(self, word):
        registers = self.entry.registers
        if word.startswith("!"):
            operands = [registers.setdefault(word, len(registers)), self._register(word[1:])]
            self.entry.code.append(Instruction("not.pred", operands))
        elif word[:2] in ("0f", "0d"):  # the bits of a float or a double
            word = int(word[2:], 16)
        elif word[0] in "-0123456789":
            word = int(word.removesuffix("U"), 0) % 2**64
        return registers.setdefault(self._values.get(word, word), len(registers))
