"""Builds CUDA source against `emulator.h` and launches it, passing arguments as CuPy does."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.h")
FLAGS = {
    "": ["-O1"],
    "address": ["-Og", "-g1", "-fsanitize=address"],
    "thread": ["-Og", "-g1", "-fsanitize=thread", "-ftls-model=initial-exec"],
}
FAULTS = {
    1: "invalid launch",
    2: "a lane never reached a shuffle",
    3: "barriers diverge",
    4: "a fence is missing",
}
ENTRY = """
extern "C" int launch_{index}(unsigned x, unsigned y, unsigned n, size_t shared, void** args) {{
    auto body = [](void** arguments) {{ emulator::call({expression}, arguments); }};
    return emulator::run({{{{x, y}}, n, shared, body, args}});
}}
"""


def build(code, expressions, sanitizer):
    """The shared library for this source, kept in the temporary folder under its hash."""
    entries = "".join(ENTRY.format(index=i, expression=e) for i, e in enumerate(expressions))
    text = HEADER.read_text().replace("#pragma once", "") + code + entries
    folder = Path(tempfile.gettempdir()) / f"gpunmf-emulator-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    library = (
        folder / f"{hashlib.sha256((str(FLAGS[sanitizer]) + text).encode()).hexdigest()[:24]}.so"
    )
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-pthread",
            "-fno-gnu-unique",
            *FLAGS[sanitizer],
        ]
        clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        command += ["-x", "c++", "-", "-o", partial]
        done = subprocess.run(command, input=text, env=clean, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        partial.replace(library)
    return library


def as_bytes(value):
    """Unchecked, like CuPy: an array is its first address, an int 64 bits, a float a double."""
    if isinstance(value, np.ndarray):
        return np.array(value.ctypes.data, np.uint64)
    return np.array(value)


class Module:
    def __init__(self, code, expressions):
        self.expressions = list(expressions)
        sanitizer = os.environ.get("GPUNMF_TEST_SANITIZER", "")
        # PyDLL keeps the GIL, because the emulator has one scheduler.
        self.library = ctypes.PyDLL(str(build(code, self.expressions, sanitizer)))

    def launch(self, expression, grid, threads, args, shared=0):
        values = [as_bytes(value) for value in args]
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        entry = getattr(self.library, f"launch_{self.expressions.index(expression)}")
        if fault := entry(grid[0], grid[1], threads, ctypes.c_size_t(shared), pointers):
            raise RuntimeError(f"{expression}: {FAULTS[fault]}")
