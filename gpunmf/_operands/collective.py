"""The MPI guard of a whole public call. There is no other way for one to get its `Comm`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from gpunmf._operands.comm import Comm, Sharded, joined

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def collective(call: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """The call sees a `Comm` in place of the mpi4py object of `Sharded` data or of `comm=`."""

    @functools.wraps(call)
    def guarded(*args: Any, **keywords: Any) -> Value:
        with contextlib.ExitStack() as stack:

            def ours(comm: Any) -> Comm:
                return comm if isinstance(comm, Comm) else stack.enter_context(joined(comm))

            def opened(value: Any) -> Any:
                is_sharded = isinstance(value, Sharded)
                return Sharded(value.X_local, ours(value.comm)) if is_sharded else value

            args = tuple(map(opened, args))
            keywords = {name: opened(value) for name, value in keywords.items()}
            if keywords.get("comm") is not None:
                keywords["comm"] = ours(keywords["comm"])
            return call(*args, **keywords)

    return guarded
