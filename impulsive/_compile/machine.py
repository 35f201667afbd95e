"""LLVM's text becomes machine code in this process."""

import ctypes
import hashlib
import itertools
import platform
from functools import cache
from importlib.resources import files
from threading import RLock
from typing import Any
from weakref import WeakValueDictionary

import llvmlite.binding as llvm

from impulsive._compile import processor
from impulsive._compile.emit.function import NAME, Module, module_of
from impulsive._compile.program import Block

# As in XLA, subnormal numbers count as zero. Arithmetic on them is a hundred times slower.
_X86_FLAGS = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define private void @restore_flags(i32 %flags) {
  %place = alloca i32
  store i32 %flags, ptr %place
  call void @llvm.x86.sse.ldmxcsr(ptr %place)
  ret void
}
define private i32 @flush_subnormals() {
  %place = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %place)
  %flags = load i32, ptr %place
  %flushing = or i32 %flags, 32832
  call void @restore_flags(i32 %flushing)
  ret i32 %flags
}"""
_OTHER_FLAGS = """
define private void @restore_flags(i32 %flags) { ret void }
define private i32 @flush_subnormals() { ret i32 0 }"""
_FROM_PYTHON = """PyThread_start_new_thread PyEval_SaveThread PyEval_RestoreThread
PyErr_CheckSignals PyTuple_GetItem PyObject_GetBuffer PyBuffer_Release""".split()
_FOR_CODE = "impulsive_poll", "impulsive_handle"

_lock = RLock()
_numbers = itertools.count()
_codes: WeakValueDictionary[str, "Code"] = WeakValueDictionary()


class Code:
    """A compiled program. Its name is its text's hash, so a name never comes to mean other code."""

    def __init__(self, name: str, module: Module, thorough: bool) -> None:
        self.name, self.scratch, self._callees = name, module.scratch, module.callees
        imports = module.imports | {symbol: _runtime()[symbol] for symbol in _FOR_CODE}
        exports = name, f"{name}.layout", f"{name}.handler"
        text = module.text.replace(NAME, name)
        self._library = _linked(
            _assembled(text, module.has_array_loops, thorough), imports, exports
        )
        self.address, self._layout, self.handler = (self._library[symbol] for symbol in exports)
        self._call = _entry()

    def run(self, arrays: tuple[Any, ...], members: int) -> None:
        """Fill the results. `arrays` holds the arguments and then the results, none empty."""
        if stop := self._call(self._layout, arrays, members):
            if stop == 1:
                raise KeyboardInterrupt
            if stop == 2:
                raise MemoryError(f"There is no room for {self.scratch} bytes of working memory.")
            raise ValueError("An array does not fit the compiled function.")


def code_of(program: Block, lanes: int, thorough: bool = False) -> Code:
    """`thorough` spends more time to pack like arithmetic of one member into vectors."""
    module = module_of(program, lanes)
    name = "impulsive_" + hashlib.sha256(f"{thorough}{module.text}".encode()).hexdigest()[:40]
    with _lock:
        code = _codes.get(name)
        if code is None:
            code = _codes[name] = Code(name, module, thorough)
        return code


def interrupt() -> None:
    """Make all generated code that is running at this moment end in an error."""
    ctypes.c_int64.from_address(_runtime()["impulsive_interrupts"]).value += 1


@cache
def _target(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), processor.features().flatten(), level, "pic", "small"
    )


@cache
def _linker() -> Any:
    _target(2)
    # The older linker maps code and constants separately, and aborts if they land 2 GB apart.
    return llvm.create_lljit_compiler(use_jit_link=True)


def _assembled(text: str, has_array_loops: bool, thorough: bool, level: int = 2) -> bytes:
    target = _target(level)
    # A context keeps every constant that it has seen, so each module gets its own.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        if level:
            _optimise(module, target, has_array_loops, thorough)
        return target.emit_object(module)


def _optimise(module: Any, target: Any, has_array_loops: bool, thorough: bool) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling, options.loop_vectorization = False, True
    options.slp_vectorization = thorough
    with options, llvm.create_pass_builder(target, options) as builder:
        if has_array_loops or thorough:
            passes = builder.getModulePassManager()
        else:
            passes = llvm.create_new_module_pass_manager()
            passes.add_sccp_pass()
            passes.add_aggressive_dce_pass()
            passes.add_simplify_cfg_pass()
        with passes:
            passes.run(module, builder)


def _linked(image: bytes, imports: dict[str, int], exports: tuple[str, ...]) -> Any:
    builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
    for symbol, address in imports.items():
        builder.import_symbol(symbol, address)
    for symbol in exports:
        builder.export_symbol(symbol)
    return builder.link(_linker(), f"library{next(_numbers)}")


@cache
def _runtime() -> Any:
    text = files(__package__).joinpath("runtime.ll").read_text(encoding="utf-8")
    text += _X86_FLAGS if platform.machine() == "x86_64" else _OTHER_FLAGS
    address = lambda symbol: ctypes.cast(getattr(ctypes.pythonapi, symbol), ctypes.c_void_p).value
    exports = *_FOR_CODE, "impulsive_call", "impulsive_idle_cores", "impulsive_interrupts"
    imports = {symbol: address(symbol) or 0 for symbol in _FROM_PYTHON}
    library = _linked(_assembled(text, False, False, level=0), imports, exports)
    ctypes.c_int64.from_address(library["impulsive_idle_cores"]).value = processor.cores()
    return library


@cache
def _entry() -> Any:
    # Of Python's kind, so that an exception from a signal handler is raised on return.
    kind = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.py_object, ctypes.c_int64)
    return kind(_runtime()["impulsive_call"])
