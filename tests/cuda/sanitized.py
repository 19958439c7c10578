"""What runs under a sanitizer, in its own process: ``python -m tests.cuda.sanitized CASE``."""

import sys

import numpy as np

from gpunmf._backends import checks
from gpunmf._backends.cuda import backend, launcher
from gpunmf._backends.protocol import RowRule
from tests.cuda import double

PLANTED = {
    "global overrun": (
        "dot",
        "i < size; i += stride)\n        sum += double",
        "i <= size; i += stride)\n        sum += double",
    ),
    "shared overrun": (
        "sweep",
        "i < k * k; i += THREADS) copy[i] = gram[i]",
        "i <= k * k; i += THREADS) copy[i] = gram[i % (k * k)]",
    ),
    "missing barrier": (
        "sweep",
        "        __syncthreads();\n        gram = copy;",
        "        gram = copy;",
    ),
}


def kernels(ops):
    for name in checks.OPERATIONS:
        for dtype, shape in (("float32", (37, 9, 11, 2)), ("float64", (5, 4, 3, 1))):
            assert checks.mismatch(ops, name, dtype, *shape) < checks.TOLERANCE[dtype], name
    # Blocks loop, and work in global memory.
    backend.MOST_BLOCKS, backend.DYNAMIC_SHARED_BYTES = 2, 0
    for name in ("sweep", "masked_sweep", "nesterov", "kl_product", "propose_rows", "gram"):
        assert checks.mismatch(ops, name, "float64", 70, 5, 3, 1) < 1e-11, name


def wrong_colouring(ops):
    example = checks.Example(ops, "float64", 40, 4, 3, 1)
    neighbours = example.csr(np.ones((40, 40)) - np.eye(40))
    ops.propose_rows(
        example.W, 0, example.gram_W, neighbours, example.array(np.zeros(40)), RowRule(0, 0.0)
    )


def planted(ops, case):
    (name, right, wrong), source = PLANTED[case], launcher.source
    assert right in source(launcher.kernels()[name].file)
    launcher.source = lambda file: source(file).replace(right, wrong)
    checks.mismatch(ops, name, "float64")


if __name__ == "__main__":
    with double.installed() as cupy:
        case, ops = sys.argv[1], backend.Cuda(cupy, 0)
        if case in PLANTED:
            planted(ops, case)
        else:
            {"kernels": kernels, "wrong colouring": wrong_colouring}[case](ops)
    print("done")
