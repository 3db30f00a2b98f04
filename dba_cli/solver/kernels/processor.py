"""The kinds of processor that kernels are compiled for."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm

# The levels of the x86-64 ABI, the best first, with what each needs beyond the next.
X86_LEVELS = {
    "x86-64-v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64": "",
}
SHIPPED_LEVELS = ("x86-64-v4", "x86-64-v3")  # in every wheel for x86-64


@cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


@cache
def runnable() -> list[str]:
    """The kinds whose code this processor can run, the best first. Other architectures have only their baseline."""
    if _target().name != "x86-64":
        return ["generic"]
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        features = {}
    kinds: list[str] = []
    for kind, needs in reversed(X86_LEVELS.items()):
        if not all(features.get(feature) for feature in needs.split()):
            break
        kinds.insert(0, kind)
    return kinds


def shipped() -> list[str]:
    """The kinds for a wheel that is built here."""
    return list(dict.fromkeys([*(SHIPPED_LEVELS if _target().name == "x86-64" else ()), runnable()[0]]))


def machine(kind: str) -> Any:
    name = _target().name
    relocation = "static" if name.startswith("x86") else "pic" if name.startswith("ppc") else "default"
    return _target().create_target_machine(
        kind, "", opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )
