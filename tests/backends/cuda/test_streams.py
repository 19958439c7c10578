"""Each wait between the host, the copies and the kernels is needed, and its absence shows."""

import inspect

import numpy as np
import pytest

from gpunmf import _backends
from gpunmf._backends.cuda import transfers
from tests.problems import uniform

WAITS = [
    "buffer.emptied.synchronize()",
    "self._stream.wait_event(allocated)",
    "self.cupy.cuda.get_current_stream().wait_event(self._stream.record())",
]


def doubles_rightly(machine, code):
    """Blocks take turns in the same memory, and each crosses in several pieces."""
    module = {}
    exec(code, module)
    module["BUFFER_BYTES"] = 1 << 15
    ops = _backends.select("cuda")
    ops.transfers = module["Transfers"](machine.cupy)
    blocks = uniform(3, 20_000).reshape(3, 1, -1, 4)
    with ops.session():
        doubled = [ops.combine(ops.asarray(block), 2.0) for block in blocks]
        return np.array_equal([ops.to_host(each) for each in doubled], 2 * blocks)


def test_copies_and_kernels_keep_their_order(machine):
    assert doubles_rightly(machine, inspect.getsource(transfers))


@pytest.mark.parametrize("wait", WAITS)
def test_a_missing_wait_gives_wrong_numbers(machine, wait):
    code = inspect.getsource(transfers)
    assert wait in code
    assert not doubles_rightly(machine, code.replace(wait, "pass"))
