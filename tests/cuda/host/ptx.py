"""Translates one kernel of NVRTC's PTX to C. An instruction that is not known here raises."""

import itertools
import re
from dataclasses import dataclass

from tests.cuda.host import settings
from tests.cuda.host.instructions import Instruction, bits_of, c_name, raw

_FREE = re.compile(r"mov\.|cvta\.|ld\.param|st\.param")
"""Instructions that ptxas mostly removes; the meter leaves them out."""
_FUNCTION = re.compile(
    r"\.(?:entry|func)\s*(?:\((?P<result>[^)]*)\))?\s*(?P<name>[\w$]+)\s*"
    r"(?:\((?P<parameters>[^)]*)\))?(?P<directives>[^{;]*)"
    r"(?:;|\{(?P<body>.*?)^\}$(?=\s*(?:^\.|\Z)))",
    re.S | re.M,
)
_VARIABLE = re.compile(
    r"(\.extern )?\.(global|const|shared|local|param)\s+(?:\.align (\d+) )?\.(\w+)\s+"
    r"(?:\.ptr[^;,]*?\.align \d+ )?(?P<name>[\w$]+)(?:\[(\d*)\])?(?:\s*=\s*([^;]*))?"
)
_STATEMENT = re.compile(r"\s*([{}]|[\w$]+:(?!:)|[^;]+;)")
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*")


@dataclass
class _Stretch:
    """Instructions with no branch into or out of them, which the meter counts at once."""

    site: int
    instructions: int = 0

    def __str__(self):
        return f"issued = issue({self.site}, {self.instructions});"


class Kernel:
    """`source` defines `void entry(void** arguments)`."""

    def __init__(self, ptx, name):
        ptx = re.sub(r"//.*|/\*.*?\*/|^\s*\.(loc|file)\s.*", "", ptx, flags=re.M)
        self.functions = {m["name"]: m for m in _FUNCTION.finditer(ptx) if m["body"] is not None}
        self.static_shared = 0
        self.defined = {}
        self.sites = itertools.count()
        self.lockstep = "partition" in name  # CuPy's sort takes a warp's lanes to move together
        limit = re.search(r"\.maxntid (\d+)", self.functions[name]["directives"])
        self.most_threads = int(limit[1]) if limit else 1024
        self._define(name)
        code = "\n".join(self.defined.values())
        outside = _VARIABLE.finditer(_FUNCTION.sub("", ptx))
        variables = "\n".join(self._variable(m) for m in outside if c_name(m["name"]) in code)
        self.static_shared += -self.static_shared % 16
        self.synchronises = bool(re.search(r"\b(barrier|exchange|shuffle|in_step)\(", code))
        parameters = _VARIABLE.findall(self.functions[name]["parameters"] or "")
        self.sizes = [int(count or 1) * bits_of(kind) // 8 for *_, kind, _, count, _ in parameters]
        passed = ", ".join(f"(u64)arguments[{i}]" for i in range(len(parameters)))
        self.source = (
            f'#include "kernel.h"\n#define DYNAMIC {self.static_shared}\n{variables}\n{code}\n'
            f"void entry(void** arguments) {{ {c_name(name)}({passed}); }}\n"
        )

    def _variable(self, match):
        external, space, align, kind, name, count, initial = match.groups()
        if space == "shared":
            offset = self.static_shared + -self.static_shared % int(align or 8)
            if not external:
                self.static_shared = offset + int(count or 1) * bits_of(kind) // 8
            return f"#define {c_name(name)} (place.shared + {'DYNAMIC' if external else offset})"
        declared = f"u{bits_of(kind)} {c_name(name)}[{count or 1}] __attribute__((aligned(16)))"
        if initial:
            declared += " = {" + ", ".join(map(raw, initial.strip("{} ").split(","))) + "}"
        return f"{'static ' * (space in ('global', 'const'))}{declared};"

    def _step(self, lines):
        return f"in_step({len(lines)});" if self.lockstep else ""

    def _define(self, name):
        result, parameters, body = self.functions[name].group("result", "parameters", "body")
        names = [m["name"] for m in _VARIABLE.finditer(f"{result},{parameters}")]
        lines = [f"static void {c_name(name)}({', '.join(f'u64 {c_name(p)}' for p in names)}) {{"]
        used = set(re.findall(r"%?[\w$]+", body))
        for callee in used & self.functions.keys() - self.defined.keys():
            self._define(callee)
        lines.append("u64 issued;")
        self.stretch = None
        for text in _STATEMENT.findall(body):
            text = " ".join(text.rstrip(";").split())
            if text in ("{", "}"):
                lines.append(text)
            elif text.endswith(":"):
                lines.append(f"{c_name(text)};" + self._step(lines))
                self.stretch = None
            elif match := re.match(r"\.reg ?\.\w+ ?(.*)", text):
                for base, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", match[1]):
                    every = [f"{base}{i}" for i in range(int(count))] if count else [base]
                    lines += [f"u64 {c_name(r)};" for r in every if r in used]
            elif match := _VARIABLE.match(text):
                lines.append(self._variable(match))
            elif text and not text.startswith(".pragma"):
                self._add_instruction(text, lines)
        self.defined[name] = "\n".join([*map(str, lines), "}"])

    def _add_instruction(self, text, lines):
        guard, opcode, rest = re.match(r"(?:@(\S+) )?([\w.:]+) ?(.*)", text).groups()
        try:
            code = Instruction(opcode, [x.strip() for x in _OPERAND.findall(rest)]).translated()
        except (KeyError, ValueError) as error:
            raise NotImplementedError(f"PTX: {text}") from error
        if settings.metered and not _FREE.match(opcode):
            if self.stretch is None:
                lines.append(stretch := _Stretch(next(self.sites)))
                self.stretch = stretch
            self.stretch.instructions += 1
            if opcode.startswith(("ld", "st")) and not re.search("shared|local|const", opcode):
                address = raw(re.search(r"\[(.*?)\]", rest)[1])
                code = f"touch(issued + ({self.stretch.instructions}ul << 48), {address});{code}"
            if opcode.startswith(("bra", "ret", "exit")):
                self.stretch = None
        code = f"if ({raw(guard)}) {{{code}}}" if guard else code
        lines.append(self._step(lines) + code if "global" in opcode else code)
