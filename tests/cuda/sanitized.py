"""Replays recorded launches on the emulator: ``python -m tests.cuda.sanitized FILE``.

This runs under a sanitizer, in its own process and without CuPy. Each array is an allocation of
exactly its size, so that an overrun shows.
"""

import contextlib
import pickle
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np

from tests.cuda import emulator


class Launch(NamedTuple):
    """`after` has the arguments again, as the simulated GPU left them."""

    source: str
    expression: str
    grid: tuple[int, int]
    threads: int
    shared: int
    before: list
    after: list


def _on_host(args):
    """Two arguments that are one array stay so."""
    copies = {}
    return [
        copies.setdefault((a.data.ptr, a.nbytes), a.get()) if hasattr(a, "get") else a for a in args
    ]


@contextlib.contextmanager
def recording():
    """Yields a list that gets every launch of our kernels."""
    from gpunmf._backends.cuda import launcher, sources

    launches, run = [], launcher.Launcher.run

    def recorded(self, checked, grid, args, shared):
        before = _on_host(args)
        run(self, checked, grid, args, shared)
        source, (threads,) = sources.source(checked.module.file), checked.block
        launches.append(
            Launch(source, checked.expression, grid, threads, shared, before, _on_host(args))
        )

    with mock.patch.object(launcher.Launcher, "run", recorded):
        yield launches


def replay(launches):
    for source in dict.fromkeys(launch.source for launch in launches):
        mine = [launch for launch in launches if launch.source == source]
        module = emulator.Module(source, sorted({launch.expression for launch in mine}))
        for launch in mine:
            copies = {id(a): a.copy() for a in launch.before}
            args = [copies[id(a)] for a in launch.before]
            module.launch(launch.expression, launch.grid, launch.threads, args, launch.shared)
            for got, expected in zip(args, launch.after, strict=True):
                scale = float(abs(expected[np.isfinite(expected)]).max(initial=0))
                np.testing.assert_allclose(
                    got, expected, atol=1e-3 * scale, err_msg=launch.expression
                )


if __name__ == "__main__":
    with open(sys.argv[1], "rb") as file:
        replay(pickle.load(file))
    print("done")
