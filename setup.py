"""Builds the optional compiled kernels. Where that fails, the package still installs, and NumPy does their work."""

import platform
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("emstream/models/compiled/c")
PROCESSOR = SOURCES / "processor.c"
KERNELS = sorted(set(SOURCES.glob("*.c")) - {PROCESSOR})
PRECISIONS = {"float32": "float", "float64": "double"}
X86 = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}
INSTRUCTION_SETS = X86 if platform.machine().lower() in ("x86_64", "amd64") else {"portable": []}


def extension(name, sources, flags=()):
    return Extension(
        f"emstream.models.compiled._{name}",
        [source.as_posix() for source in sources],
        depends=sorted(header.as_posix() for header in SOURCES.glob("*.h")),
        define_macros=[("MODULE_INIT", f"PyInit__{name}"), ("Py_LIMITED_API", "0x030B0000")],
        # The kernels find gaps by comparing a value with itself, which -ffast-math in CFLAGS would optimise away.
        extra_compile_args=["-O3", "-g0", "-fvisibility=hidden", "-fno-fast-math", "-ffp-contract=fast", *flags],
        libraries=["m"],
        py_limited_api=True,
        optional=True,
    )


kernels = [
    extension(f"{instructions}_{precision}", KERNELS, [f"-DREAL={real}", *flags])
    for instructions, flags in INSTRUCTION_SETS.items()
    for precision, real in PRECISIONS.items()
]
setup(
    ext_modules=[extension("processor", [PROCESSOR]), *kernels],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
