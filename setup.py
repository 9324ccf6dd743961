# SPDX-License-Identifier: MIT
"""Builds the Python package's extension for pip, with libnetmalloc compiled in."""

from glob import glob

from setuptools import Extension, setup

extension = Extension(
    "netmalloc._native",
    sources=sorted(glob("python/native/*.c") + glob("userlib/*.c")),
    depends=glob("python/native/*.h") + glob("userlib/*.h") + glob("include/*.h"),
    include_dirs=["include", "userlib"],
    define_macros=[("_GNU_SOURCE", "1")],
    extra_compile_args=["-std=gnu11", "-fvisibility=hidden"],
    py_limited_api=True,
)
setup(ext_modules=[extension], options={"bdist_wheel": {"py_limited_api": "cp311"}})
