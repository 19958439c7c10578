"""Coverage-guided fuzzing: ``python -m tests.fuzzing files|models SECONDS FOLDER``.

Each new kind of fault is printed, and its input kept in the folder. So is an input that crashes,
takes over ten seconds or needs over 2 GB, which ends the run.
"""

import random
import resource
import sys
from pathlib import Path

import atheris

from benchmarks.launch import ROOT

KERNELS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "gpunmf" / "_backends").rglob("*.py")
]
"""Numba cannot compile what has been instrumented."""

with atheris.instrument_imports(include=["gpunmf"], exclude=KERNELS):
    from tests.fuzzing import targets

    name, seconds, folder = sys.argv[1:]
    target, seeds = targets.TARGETS[name]
    corpus = Path(folder, name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
        target(seed)  # which imports the rest, and compiles the kernels

seen = set()


def fed(data):
    try:
        target(data)
    except targets.Fault as fault:
        if fault.args[0] not in seen:
            seen.add(fault.args[0])
            Path(folder, f"fault-{fault.args[0]}").write_bytes(data)
            print("FAULT", *fault.args, flush=True)


def mutated(data, most, seed):
    rng = random.Random(seed)
    if name == "models" and rng.random() < 0.9:
        return targets.mutated_header(data, rng)
    return atheris.Mutate(data, most)


resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
flags = [
    f"-max_total_time={seconds}",
    "-timeout=10",
    "-rss_limit_mb=2048",
    f"-artifact_prefix={folder}/",
]
flags.append(f"-max_len={400 if name == 'files' else 8000}")
atheris.Setup([sys.argv[0], *flags, str(corpus)], fed, custom_mutator=mutated)
atheris.Fuzz()
