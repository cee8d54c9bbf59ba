"""Kernel launches, waits on the host and memory traffic, from the text of an optimised program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

ASSUMED_TURNS = 6  # of a loop that ends by itself; the slowest of many chains takes more
_KERNELS = ("fusion", "custom-call", "copy", "sort", "scatter", "cholesky", "triangular-solve")
_COLLECTIVE = re.compile(r"all-(reduce|gather|to-all)|reduce-scatter|collective-|^send|^recv")
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\(([^)]*)\)(.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    def callees(self, role: str) -> list[str]:
        found = re.search(role + r"=(\{[^}]*\}|%[\w.-]+)", self.attributes)
        return _names(found[1]) if found else []


class Cost(NamedTuple):
    """Bytes are those of each kernel's operands and results, so a slice counts all its operand."""

    launches: int = 0
    round_trips: int = 0
    bytes: int = 0

    def times(self, turns: int) -> "Cost":
        return Cost(*(turns * each for each in self))


def total(*costs: Cost) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        body: list[Instruction] = []
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self.computations[header[2]] = []
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                name, shape, operation, operands, attributes = found.groups()
                body.append(Instruction(name, shape, operation, _names(operands), attributes))

    def cost(self, computation: str | None = None) -> Cost:
        """Of one run of a computation, by default the whole program."""
        return total(*(cost for _, cost in self.items(computation or self.entry)))

    def items(self, computation: str) -> Iterator[tuple[Instruction, Cost]]:
        body = self.computations[computation]
        sizes = {each.name: _bytes(each.shape) for each in body}
        for each in body:
            if each.operation in _KERNELS:
                yield each, Cost(1, 0, sum(sizes[name] for name in (each.name, *each.operands)))
            elif each.operation == "while":
                yield each, self._loop(each)
            elif each.operation == "conditional":
                dearest = max(map(self.cost, each.callees("branch_computations")))
                yield each, total(dearest, Cost(round_trips=1))
            elif each.operation in ("call", "async-start", "fusion-start"):
                yield each, self.cost(*each.callees("(?:to_apply|calls)"))

    def turn(self) -> Cost:
        """Of the body of the program's dearest loop."""
        loops = (each for each in self._all() if each.operation == "while")
        return max(self.cost(*each.callees("body")) for each in loops)

    def collectives(self) -> int:
        """How many instructions pass data between devices."""
        return sum(bool(_COLLECTIVE.search(each.operation)) for each in self._all())

    def _all(self) -> Iterator[Instruction]:
        return (each for body in self.computations.values() for each in body)

    def _loop(self, loop: Instruction) -> Cost:
        body = self.cost(*loop.callees("body"))
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes):
            return body.times(int(known[1]))
        test = self.cost(*loop.callees("condition"))
        return total(body, test, Cost(round_trips=1)).times(ASSUMED_TURNS)


def _names(text: str) -> list[str]:
    return re.findall(r"%([\w.-]+)", text)


def _bytes(shape: str) -> int:
    """Of an array such as ``f32[8,3]``, or of a tuple of them. A ``pred`` takes one."""
    arrays = re.findall(r"[a-z](\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in arrays
    )
