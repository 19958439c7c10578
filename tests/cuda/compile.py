"""Compiles every kernel with NVRTC, which needs no GPU: ``python -m tests.cuda.compile``."""

import re

from cupy.cuda import nvrtc

from gpunmf._backends.cuda import launcher

ARCHITECTURES = (75, 80, 90, 100, 120)
FILES = sorted({kernel.file for kernel in launcher.kernels().values()})
_REPORT = re.compile(
    r"Function properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores.*\n"
    r".*Used (\d+) registers(?:.*?(\d+) bytes smem)?"
)


def compile_file(file, architecture):
    """For each instantiation: registers, static shared bytes, and bytes spilled or on the stack."""
    program = nvrtc.createProgram(launcher.source(file), file, [], [])
    names = launcher.instantiations(file)
    for name in names:
        nvrtc.addNameExpression(program, name)
    added_by_cupy = ["-ftz=true", "--device-as-default-execution-space"]
    try:
        options = [
            *launcher.OPTIONS,
            *added_by_cupy,
            f"-arch=sm_{architecture}",
            "--ptxas-options=-v",
            "--no-cache",
        ]
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    assert nvrtc.getCUBIN(program)
    found = {
        symbol: (int(registers), int(shared or 0), int(stack) + int(spilled))
        for symbol, stack, spilled, registers, shared in _REPORT.findall(
            nvrtc.getProgramLog(program)
        )
    }
    return {name: found[nvrtc.getLoweredName(program, name)] for name in names}


if __name__ == "__main__":
    print("registers / static shared bytes / spilled bytes on", *(f"sm_{a}" for a in ARCHITECTURES))
    for file in FILES:
        reports = [compile_file(file, architecture) for architecture in ARCHITECTURES]
        for name in reports[0]:
            print(f"{name:36}", *("{:4}/{:5}/{}".format(*report[name]) for report in reports))
