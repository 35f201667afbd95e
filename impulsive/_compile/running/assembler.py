"""LLVM's text becomes an object file. This also runs as a script, so it imports nothing of ours."""

import pickle
import sys
import zlib
from functools import cache
from typing import Any

if __name__ == "__main__":
    sys.path[:] = [*sys.path, sys.argv[1]]  # where llvmlite is

import llvmlite.binding as llvm

# `COMPACT` only chooses instructions and registers with care. It takes four times as long as
# `QUICK`, and its code is 1.5 to 4 times faster. `OPTIMISED` takes eleven, and gains a tenth more.
QUICK, COMPACT, OPTIMISED = range(3)


@cache
def target(effort: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, model = llvm.get_process_triple(), ("pic", "small")
    if sys.platform == "win32":
        # Only the older linker is there. It knows ELF best, and may put the sections far apart.
        triple, model = "x86_64-pc-windows-elf", ("static", "large")
    processor, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_triple(triple).create_target_machine(
        processor, features, effort, *model, jit=True
    )


def assembled(text: str, effort: int) -> bytes:
    machine = target(effort)
    # A context keeps every constant that it has seen, so each module gets its own.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if effort == OPTIMISED:
            _optimise(module, machine)
        return machine.emit_object(module)


def improved(compressed: bytes, effort: int) -> bytes:
    return assembled(zlib.decompress(compressed).decode(), effort)


def _optimise(module: Any, machine: Any) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False
    options.slp_vectorization = True
    with (
        options,
        llvm.create_pass_builder(machine, options) as builder,
        builder.getModulePassManager() as passes,
    ):
        passes.run(module, builder)


if __name__ == "__main__":
    for job in pickle.load(sys.stdin.buffer):
        pickle.dump(improved(*job), sys.stdout.buffer)
        sys.stdout.buffer.flush()
