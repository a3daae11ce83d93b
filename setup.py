"""Builds the core: one plain shared library for each kind of CPU. pyproject.toml has everything else."""

import json
import os
import runpy
import shlex
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

CORE = Path("torchmica", "core")
manifest = runpy.run_path(str(CORE / "manifest.py"))  # the package itself cannot be imported without torch

# Products are fused with sums only where the source says so, so that a tape rounds as torch does.
FLAGS = ["-std=c++17", "-O2", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-pthread"]
FLAGS += ["-fvisibility=hidden", "-fno-wrapv"]
VARIANTS = {"baseline": ["-DTORCHMICA_LANES=2"]}
if sysconfig.get_platform().endswith("x86_64"):
    VARIANTS["avx2"] = ["-DTORCHMICA_LANES=4", "-mavx2", "-mfma"]
    VARIANTS["avx512"] = ["-DTORCHMICA_LANES=8", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]


class BuildCore(build_ext):
    """A failure is written into the manifest, and the install goes on without that library."""

    def run(self):
        self.failures = {}
        try:
            super().run()
        except Exception as error:  # no compiler could be set up
            self.failures = dict.fromkeys(VARIANTS, str(error))
        for name, failure in self.failures.items():
            self.warn(f"torchmica's core for {name} was not built: {failure}")
        folder = Path(self.get_ext_fullpath(self.extensions[0].name)).parent
        folder.mkdir(parents=True, exist_ok=True)
        built = [name for name in VARIANTS if name not in self.failures]
        (folder / manifest["NAME"]).write_text(json.dumps(manifest["describe"](CORE, folder, built, self.failures)))

    def build_extensions(self):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.build_extension, self.extensions))

    def build_extension(self, extension):
        name, target = extension.name.rpartition(".")[2], self.get_ext_fullpath(extension.name)
        # Microsoft's compiler has no vector types, so it builds one lane.
        flags = ["/std:c++17", "/EHsc"] if self.compiler.compiler_type == "msvc" else FLAGS + VARIANTS[name]
        flags += shlex.split(os.environ.get("CXXFLAGS", ""))  # last, so that the user's own win
        try:
            Path(target).unlink(missing_ok=True)
            objects = self.compiler.compile(extension.sources, str(Path(self.build_temp, name)), extra_postargs=flags)
            threads = [flag for flag in flags if flag == "-pthread"]
            self.compiler.link_shared_object(objects, target, extra_postargs=threads, target_lang="c++")
        except Exception as error:
            self.failures[name] = str(error)

    def get_ext_filename(self, name):
        *package, variant = name.split(".")
        return str(Path(*package, manifest["library_name"](variant)))


class AnyPython(bdist_wheel):
    """The core does not link Python."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


SOURCE = (CORE / "host" / "library.cpp").as_posix()
setup(
    ext_modules=[Extension(f"torchmica.core.{name}", [SOURCE], optional=True) for name in VARIANTS],
    cmdclass={"build_ext": BuildCore, "bdist_wheel": AnyPython},
)
