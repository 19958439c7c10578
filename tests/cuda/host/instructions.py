"""One PTX instruction as C. Every register is a u64 that holds its value's bits.

An instruction that is not known here raises KeyError.
"""

import re

TYPE = re.compile(r"[usbf](8|16|32|64|128)|pred")
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
ORDER = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ORDER |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
MATH = {"abs": "fabs", "min": "fmin", "max": "fmax", "ex2": "exp2", "lg2": "log2", "mad": "fma"}
MATH |= {name: name for name in ("fma", "sqrt", "sin", "cos", "tanh")}
TO_WHOLE = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
ROUNDING = {"rm": 1, "rp": 2, "rz": 3}
SPECIAL = {"%laneid": "place.laneid", "%warpid": "place.warpid", "WARP_SZ": "32"}


def c_name(text):
    return "v_" + text.replace("%", "R")


def bits_of(kind):
    return 8 if kind == "pred" else int(kind[1:])


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def raw(operand):
    """An operand's bits."""
    operand = operand.strip()
    if match := re.fullmatch(r"0[fd]([0-9A-Fa-f]{8,16})", operand):
        return f"0x{match[1]}ul"
    if re.match(r"-?\d", operand):
        return f"({operand.rstrip('U')}ul)"
    if operand[0] == "!":
        return f"!{raw(operand[1:])}"
    if match := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand):
        return f"place.{match[1]}[{'xyz'.index(match[2])}]"
    if "+" in operand:
        return "(" + "+".join(map(raw, operand.split("+"))) + ")"
    return SPECIAL.get(operand) or f"(u64){c_name(operand)}"


def members(group):
    """Of a vector {a, b} or a list (a, b)."""
    return [member for member in group.strip("{}()").split(",") if member.strip()]


class Instruction:
    """`op.modifiers.kind target, sources`. A method named `on_OP` translates that operation."""

    def __init__(self, opcode, operands):
        self.op, *self.modifiers = opcode.split(".")
        self.operands = operands
        self.kinds = [modifier for modifier in self.modifiers if TYPE.fullmatch(modifier)]
        self.kind = self.kinds[-1] if self.kinds else "b32"
        self.bits = bits_of(self.kind)
        self.is_real = self.kind[0] == "f"
        self.as_bits = c_type(self.kind).replace("f", "u")

    def translated(self):
        if special := getattr(self, f"on_{self.op}", None):
            return special()
        return self.real_arithmetic() if self.is_real else self.integer_arithmetic()

    def flushes(self, kind):
        return "ftz" in self.modifiers and kind == "f32"

    def get(self, operand, kind=None):
        kind = kind or self.kind
        if kind[0] == "f":
            return f"{'flushed' if self.flushes(kind) else f'as_{kind}'}({raw(operand)})"
        if kind == "pred":  # a constant true is -1
            return f"({raw(operand)} != 0)"
        return f"(({c_type(kind)}){raw(operand)})"

    def sources(self):
        return [self.get(operand) for operand in self.operands[1:]]

    def put(self, value, kind=None, target=None):
        kind, target = kind or self.kind, (target or self.operands[0]).strip()
        if kind[0] == "f":
            if "sat" in self.modifiers:
                value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
            value = f"of_{'flushed' if self.flushes(kind) else kind}({value})"
        else:
            value = f"({c_type(kind)})({value})"
        return "" if target == "_" else f"{c_name(target)} = {value};"

    def rounded(self, formula, inputs, kind=None):
        """In the instruction's rounding mode. `volatile` keeps the work inside that mode."""
        kind = kind or self.kind
        mode = next((ROUNDING[m] for m in self.modifiers if m in ROUNDING), 0)
        if not mode:
            return self.put(formula.format(*inputs), kind)
        held = "".join(f"volatile __auto_type x{i} = {x};" for i, x in enumerate(inputs))
        result = f"volatile {kind} r = {formula.format('x0', 'x1', 'x2')};"
        return f"{{{held} ROUND({mode}); {result} ROUND(0); {self.put('r', kind)}}}"

    # Moving data

    def access(self, place, moves):
        address = raw(place.strip("[]"))
        if "param" not in self.modifiers:
            address = f"aligned({address}, {self.bits // 8 * len(moves)})"
        return f"{{{self.as_bits}* p = ({self.as_bits}*){address}; {''.join(moves)}}}"

    def on_ld(self):
        targets, place = self.operands[:2]
        moves = [self.put(f"p[{i}]", self.as_bits, t) for i, t in enumerate(members(targets))]
        return self.access(place, moves)

    on_ldu = on_ld

    def on_st(self):
        place, values = self.operands[:2]
        return self.access(place, [f"p[{i}] = {raw(v)};" for i, v in enumerate(members(values))])

    def on_mov(self):
        target, source = self.operands
        if target[0] == "{":
            width = self.bits // len(pieces := members(target))
            moves = (self.put(f"x >> {i * width}", f"u{width}", p) for i, p in enumerate(pieces))
            return f"{{u64 x = {raw(source)}; {''.join(moves)}}}"
        if source[0] == "{":
            width = self.bits // len(pieces := members(source))
            shifted = (
                f"(u64){self.get(p, f'u{width}')} << {i * width}" for i, p in enumerate(pieces)
            )
            return self.put("|".join(shifted))
        return self.put(raw(source) + " != 0" * (self.kind == "pred"), self.as_bits)

    on_cvta = on_mov

    def on_selp(self):
        then, otherwise, condition = map(raw, self.operands[1:])
        return self.put(f"{condition} ? {then} : {otherwise}", self.as_bits)

    def on_atom(self):
        _, place, *values = self.operands
        value, swapped_in = self.get(values[0]), self.get(values[-1])
        new = {name: f"old {sign} {value}" for name, sign in INFIX.items()} | {
            "min": f"old < {value} ? old : {value}",
            "max": f"old > {value} ? old : {value}",
            "exch": value,
            "cas": f"old == {value} ? {swapped_in} : old",
        }
        (how,), T = (m for m in self.modifiers if m in new), c_type(self.kind)
        pointer = f"{T}* p = ({T}*){raw(place.strip('[]'))}"
        return f"{{{pointer}, old = *p; *p = {new[how]}; {self.put('old')}}}"

    def on_red(self):
        self.operands = ["_", *self.operands]
        return self.on_atom()

    # Control, and working together

    def on_bra(self):
        return f"goto {c_name(self.operands[0])};"

    def on_ret(self):
        return "return;"

    on_exit = on_ret

    def on_trap(self):
        return 'fault("trap");'

    def on_membar(self):
        return ";"

    on_fence = on_membar

    def on_call(self):
        has_inputs = self.operands[-1][0] == "("
        *result, callee, inputs = self.operands if has_inputs else [*self.operands, "()"]
        if callee == "__assertfail":
            return 'fault("device-side assert");'
        passed = [raw(member) for group in (*result, inputs) for member in members(group)]
        return f"{c_name(callee)}({', '.join(passed)});"

    def on_bar(self):
        if self.modifiers == ["warp", "sync"]:
            return f"exchange({raw(self.operands[0])}, 0, -1);"
        if "sync" not in self.modifiers or len(self.operands) != 1:
            raise KeyError("a partial barrier")
        return "barrier();"

    on_barrier = on_bar

    def on_shfl(self):
        target, _, flag = self.operands[0].partition("|")
        _, mode, *_ = self.modifiers
        call = f"shuffle('{mode[0]}', {', '.join(map(raw, self.operands[1:]))}, &ok)"
        return f"{{u64 ok; {self.put(call, target=target)} {self.put('ok', 'pred', flag or '_')}}}"

    def on_vote(self):
        (_, mode, *_), (_, predicate, mask) = self.modifiers, self.operands
        ballot = f"exchange({raw(mask)}, {'!' * (mode == 'all')}{raw(predicate)}, -1)"
        return self.put({"ballot": ballot, "any": f"!!{ballot}", "all": f"!{ballot}"}[mode])

    def on_redux(self):
        _, value, mask = self.operands
        if "add" not in self.modifiers:
            raise KeyError("a reduction other than a sum")
        each = (
            f"for (int j = 0; j < 32; j++) if (m >> j & 1) s += exchange(m, {self.get(value)}, j);"
        )
        return f"{{u32 m = {raw(mask)}, s = 0; {each} {self.put('s')}}}"

    # Arithmetic

    def on_cvt(self):
        (value,), to = self.sources(), self.kinds[0]
        if whole := next((TO_WHOLE[m] for m in self.modifiers if m in TO_WHOLE), None):
            value = f"__builtin_{whole}({value})"
        if to[0] == "f":
            return self.rounded(f"({to}){{}}", [value], to)
        if not self.is_real and "sat" not in self.modifiers:
            return self.put(value, to)
        signed = to[0] == "s"
        high = 2 ** (bits_of(to) - signed) - 1
        low = high + 1 if signed else 0  # once it has wrapped round
        return self.put(f"TO_INT({to}, {value}, ({to}){low}ul, ({to}){high}ul)", to)

    def on_setp(self):
        (a, b, *joined), how = self.sources(), self.modifiers[0]
        unordered = f"({a} != {a} || {b} != {b})"
        if how in ("nan", "num"):
            test = unordered if how == "nan" else f"!{unordered}"
        else:
            test = f"({a} {ORDER[how[:2]]} {b})"
            if self.is_real:
                test = f"({unordered} || {test})" if how[2:] else f"(!{unordered} && {test})"
        if joined:
            test = f"{test} {INFIX[self.modifiers[1]]} {self.get(self.operands[3], 'pred')}"
        return self.put(test, "pred")

    def on_testp(self):
        tests = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan"}
        return self.put(f"!!__builtin_{tests[self.modifiers[0]]}({self.sources()[0]})", "pred")

    def on_fma(self):
        quick = {"rn.ftz.f32": "flushed_fma", "rn.f64": "double_fma"}.get(".".join(self.modifiers))
        if quick is None:
            return self.real_arithmetic()
        return self.put(f"{quick}({', '.join(map(raw, self.operands[1:]))})", "u64")

    def real_arithmetic(self):
        values, suffix = self.sources(), "" if self.bits == 64 else "f"
        if self.op in INFIX:
            return self.rounded(f"{{}} {INFIX[self.op]} {{}}", values)
        if self.op in MATH and "NaN" not in self.modifiers:
            places = ", ".join(["{}"] * len(values))
            return self.rounded(f"__builtin_{MATH[self.op]}{suffix}({places})", values)
        formulas = {
            "neg": "-{0}",
            "rcp": "1 / {0}",
            "rsqrt": "1 / __builtin_sqrt({0})",
            "copysign": f"__builtin_copysign{suffix}({{1}}, {{0}})",
        }
        return self.rounded(formulas[self.op], values)

    def integer_arithmetic(self):
        op, n, sign = self.op, self.bits, self.kind[0]
        a, b, c, *_ = *self.sources(), None, None
        if "cc" in self.modifiers or "sat" in self.modifiers:
            raise KeyError("carrying or saturating")
        if op in ("mul", "mad"):
            wide = f"{sign}{2 * n}"
            out = wide if "wide" in self.modifiers else self.kind
            product = f"({wide}){a} * {b} >> {n * ('hi' in self.modifiers)}"
            return self.put(f"({product}) + {self.get(self.operands[3], out) if c else 0}", out)
        if op in ("div", "rem"):
            return self.put(f"{b} ? {a} {'/' if op == 'div' else '%'} {b} : -1")
        if op in INFIX:
            return self.put(f"{a} {INFIX[op]} {b}")
        if op in ("shl", "shr"):
            by = self.get(self.operands[2], "u32")
            beyond = f"{a} >> {n - 1}" if (op, sign) == ("shr", "s") else 0
            return self.put(f"{by} >= {n} ? {beyond} : {a} {'<<' if op == 'shl' else '>>'} {by}")
        if op == "shf":
            by = f"({c} & 31)" if "wrap" in self.modifiers else f"({c} > 32 ? 32 : {c})"
            shift = f"<< {by} >> 32" if "l" in self.modifiers else f">> {by}"
            return self.put(f"((u64){b} << 32 | {a}) {shift}")
        if op == "bfi":
            mask = f"((((u128)1 << (u8){raw(self.operands[4])}) - 1) << (u8){c})"
            return self.put(f"({b} & ~{mask}) | ((u128){a} << (u8){c} & {mask})")
        formulas = {
            "bfe": f"({sign}128)((u128)({a} >> (u8){b}) << (128 - (u8){c})) >> (128 - (u8){c})",
            "not": f"!{a}" if self.kind == "pred" else f"~{a}",
            "neg": f"-{a}",
            "abs": f"{a} < 0 ? -{a} : {a}",
            "min": f"{a} < {b} ? {a} : {b}",
            "max": f"{a} > {b} ? {a} : {b}",
            "popc": f"__builtin_popcountl({a})",
            "clz": f"{a} ? __builtin_clzl({a}) - {64 - n} : {n}",
            "prmt": f"permute((u64){b} << 32 | {a}, {c})",
        }
        return self.put(formulas[op])
