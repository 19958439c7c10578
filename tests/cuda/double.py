"""A strict stand-in for CuPy, backed by NumPy, whose RawKernels run on the emulator.

It offers only the names and keywords of the installed CuPy, refuses implicit host conversion and
mixed operands, poisons empty arrays, and counts transfers and launches.
"""

import collections
import contextlib
import inspect
import operator
import re
import sys
import types

import cupy as real
import numpy as np

from tests.cuda import emulator


class Machine:
    """The pretend hardware, and what has been asked of it."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.devices, self.current, self.free, self.largest_array = 2, 0, 1 << 33, 1 << 33
        self.uploads, self.reads, self.calls = [], 0, 0
        self.launches = collections.Counter()


machine = Machine()


def keywords_of(function):
    """The keywords that a CuPy callable takes, or None if it takes any."""
    if isinstance(function, real.ufunc):
        return {"out", "dtype", "casting"}
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return set(re.findall(r"\w+", (function.__doc__ or "").strip().split("\n")[0]))
    return (
        None if any(p.kind == p.VAR_KEYWORD for p in parameters) else {p.name for p in parameters}
    )


def unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != machine.current:
            raise ValueError(
                f"An array of device {value.device.id} was used on device {machine.current}"
            )
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item) for item in value)
    return value


def wrap(value):
    if isinstance(value, list | tuple):
        return tuple(wrap(item) for item in value)
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function, original):
    def call(*args, **kwargs):
        allowed = keywords_of(original) if kwargs else None
        if allowed is not None and (unknown := kwargs.keys() - allowed):
            raise TypeError(f"CuPy's {original} takes no {unknown}")
        machine.calls += 1
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{name: unwrap(v) for name, v in kwargs.items()}))

    return call


class Device:
    def __init__(self, device=None):
        self.id = machine.current if device is None else int(getattr(device, "id", device))

    def __enter__(self):
        self.before, machine.current = machine.current, self.id
        return self

    def __exit__(self, *_):
        machine.current = self.before


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        if host.flags.owndata and host.nbytes > machine.largest_array:
            raise real.cuda.memory.OutOfMemoryError(host.nbytes, 0, 0)
        if host.dtype.kind not in "biufc" or not host.dtype.isnative:
            raise ValueError(f"Unsupported dtype {host.dtype}")
        self.host, self.device = host, Device()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def get(self):
        machine.reads += 1
        return self.host.copy()

    def __getattr__(self, name):
        original = getattr(real.ndarray, name)
        if name.startswith("_") or name in ("tolist", "item", "data", "base"):
            raise AttributeError(name)
        value = getattr(self.host, name)
        return on_device(value, original) if callable(value) else wrap(value)

    def __len__(self):
        return len(self.host)

    def __getitem__(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        machine.reads += any(isinstance(part, ndarray) and part.dtype == bool for part in parts)
        return wrap(unwrap(self)[unwrap(key)])

    def __setitem__(self, key, value):
        machine.calls += 1
        unwrap(self)[unwrap(key)] = unwrap(value)


def _operator(function, reflected=False):
    run = on_device((lambda a, b: function(b, a)) if reflected else function, None)
    return lambda *operands: run(*operands)


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"):
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _operator(_function))
    setattr(ndarray, f"__r{_name}__", _operator(_function, reflected=True))
    setattr(ndarray, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))


def _transfer(function, original):
    def call(value, *args, **kwargs):
        if not isinstance(value, ndarray):
            host = np.array(value)
            machine.uploads.append(host.nbytes)
            value = ndarray(host)
        return on_device(function, original)(value, *args, **kwargs)

    return call


def _poisoned(function):
    def make(*args, **kwargs):
        array = function(*args, **kwargs)
        array.fill(np.nan if array.dtype.kind == "f" else 1 << 30)
        return array

    return make


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        assert code.isascii()
        self.module = emulator.Module(code, name_expressions)

    def get_function(self, name):
        def launch(grid, block, args, *, shared_mem=0):
            machine.launches[name.split("<")[0]] += 1
            self.module.launch(name, grid, block[0], unwrap(args), shared_mem)

        return launch


def _mirror(name, original, source):
    """A module with the names that both CuPy's and NumPy's have."""
    module = types.ModuleType(name)
    for key in (key for key in dir(original) if not key.startswith("_") and key in dir(source)):
        value = getattr(source, key)
        if isinstance(value, type) or not callable(value) or getattr(original, key) is value:
            if not isinstance(value, types.ModuleType):
                setattr(module, key, value)
        else:
            value = _poisoned(value) if key in ("empty", "empty_like") else value
            wrapper = _transfer if key in ("array", "asarray") else on_device
            setattr(module, key, wrapper(value, getattr(original, key)))
    return module


def only_real_names(original, **members):
    for name in members:
        assert hasattr(original, name), f"{original} has no {name}"
    return types.SimpleNamespace(**members)


def _modules():
    from tests.cuda import double_sparse

    cupy = _mirror("cupy", real, np)
    cupy.linalg = _mirror("cupy.linalg", real.linalg, np.linalg)
    cupy.fft = _mirror("cupy.fft", real.fft, np.fft)
    cupy.__version__ = real.__version__
    cupy.__path__ = []
    cupy.ndarray = ndarray
    cupy.RawModule = RawModule
    pool = only_real_names(
        real.cuda.MemoryPool, free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: 0
    )
    cupy.get_default_memory_pool = lambda: pool
    runtime = only_real_names(
        real.cuda.runtime,
        getDeviceCount=lambda: machine.devices,
        memGetInfo=lambda: (machine.free, 1 << 33),
        getDeviceProperties=lambda index: {"name": b"Emulator", "major": 0, "minor": 0},
    )
    stream = only_real_names(real.cuda.Stream, synchronize=lambda: None)
    cupy.cuda = types.ModuleType("cupy.cuda")
    members = {
        "Device": Device,
        "runtime": runtime,
        "memory": real.cuda.memory,
        "get_current_stream": lambda: stream,
    }
    vars(cupy.cuda).update(vars(only_real_names(real.cuda, **members)))
    cupy.cuda.device = types.SimpleNamespace(Device=Device)
    parts = {f"cupy.{name}": getattr(cupy, name) for name in ("linalg", "fft", "cuda")}
    return {
        "cupy": cupy,
        **parts,
        "cupy.cuda.device": cupy.cuda.device,
        "cupyx.scipy.sparse": double_sparse,
    }


_stand_ins = {}


@contextlib.contextmanager
def installed():
    """Stand in for CuPy. The real array-api-compat is imported afresh on top of the double."""
    _stand_ins.update(_stand_ins or _modules())

    def remove():
        names = [
            name
            for name in sys.modules
            if name.startswith("array_api_compat.cupy") or name in _stand_ins
        ]
        return {name: sys.modules.pop(name) for name in names}

    originals = remove()
    sys.modules.update(_stand_ins)
    machine.reset()
    try:
        yield _stand_ins["cupy"]
    finally:
        _stand_ins.update(remove())
        sys.modules.update(originals)
