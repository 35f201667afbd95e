"""LLVM's text becomes an object file. This also runs as a script, so it imports nothing of ours."""

import pickle
import sys
import zlib
from functools import cache
from typing import Any

if __name__ == "__main__":
    sys.path[:] = [*sys.path, sys.argv[1]]  # where llvmlite is

import llvmlite.binding as llvm

# `THOROUGH` also packs like arithmetic of one member into vectors.
QUICK, OPTIMISED, THOROUGH = range(3)


@cache
def target(is_optimised: bool) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # On Windows too the objects are ELF, whose linker in LLVM is the best tried.
    triple = "x86_64-pc-windows-elf" if sys.platform == "win32" else llvm.get_process_triple()
    processor, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_triple(triple).create_target_machine(
        processor, features, 2 * is_optimised, "pic", "small", jit=True
    )


def assembled(text: str, effort: int) -> bytes:
    machine = target(effort != QUICK)
    # A context keeps every constant that it has seen, so each module gets its own.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        if effort != QUICK:
            _optimise(module, machine, effort)
        return machine.emit_object(module)


def _optimise(module: Any, machine: Any, effort: int) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False
    options.slp_vectorization = True
    with options, llvm.create_pass_builder(machine, options) as builder:
        if effort == THOROUGH:
            passes = builder.getModulePassManager()
        else:
            passes = llvm.create_new_module_pass_manager()
            passes.add_sccp_pass()
            passes.add_aggressive_dce_pass()
            passes.add_simplify_cfg_pass()
        with passes:
            passes.run(module, builder)


if __name__ == "__main__":
    for packed, effort in pickle.load(sys.stdin.buffer):
        pickle.dump(assembled(zlib.decompress(packed).decode(), effort), sys.stdout.buffer)
        sys.stdout.buffer.flush()
