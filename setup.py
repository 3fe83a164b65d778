"""Find the packages and build the Cython kernels. Everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# The last two flags let loops with comparisons and square roots vectorise; neither changes a result.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-trapping-math", "-fno-math-errno"]
HEADERS = [path.as_posix() for path in sorted(Path("ext").glob("*.h"))]
DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}
# Cython's code for memory views is most of a kernel's C, so it is compiled once, into this module.
SHARED = "metafw.kernels._shared"

extensions = [
    Extension(
        f"metafw.kernels._{path.stem}",
        [path.as_posix()],
        include_dirs=["ext"],
        depends=HEADERS,
        extra_compile_args=FLAGS,
    )
    # The largest first, so that the cores finish together.
    for path in sorted(Path("ext").glob("*.pyx"), key=lambda path: -path.stat().st_size)
]
extensions.append(Extension(SHARED, ["ext/_shared.c"], extra_compile_args=["-O2", "-g0"] if FLAGS else []))
setup(
    packages=[*find_packages(include=["metafw", "metafw.*", "metafw_plugins", "metafw_plugins.*"]), "metafw_specs"],
    ext_modules=cythonize(
        extensions, build_dir="build/cython", compiler_directives=DIRECTIVES, shared_utility_qualified_name=SHARED
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
