"""Make a virtual environment with a part of svs, or all of it. The Makefile calls this.

    python scripts/install.py light|run|all FOLDER

pip chooses and fetches every wheel, so its settings all apply. The locks list whole environments, which lets
several pips share the work. uv then unpacks the wheels, and never sees an index.
"""

import argparse
import ast
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PARTS = {
    "light": ("what separating and serving need", "requirements-light.lock"),
    "run": ("what a run on this machine needs", "requirements-run.lock"),
    "all": ("all of svs, its extras and the test tools", "requirements.lock"),
}
CUDA_PACKAGES = ("cuda-", "nvidia-", "triton==")
TORCH_CPU_INDEX = "https://download.pytorch.org/whl/cpu"
PARALLEL_PIPS = 4


def pins_in(lock: str) -> list[str]:
    return (ROOT / lock).read_text().splitlines()


def pin_of(name: str) -> str:
    return next(pin for pin in pins_in("requirements.lock") if pin.startswith(f"{name}=="))


def not_installed(pins: list[str], folder: Path) -> list[str]:
    """The pins that the environment lacks. Any build of a version will do, such as torch's `+cpu`."""
    paths = [str(path) for path in folder.glob("lib/*/site-packages")]
    installed = set()
    for package in importlib.metadata.distributions(path=paths):
        name = re.sub(r"[._]", "-", package.name.lower())
        installed.add(f"{name}=={package.version.partition('+')[0]}")
    return [pin for pin in pins if pin.split()[0] not in installed]


def wants_cpu_torch() -> bool:
    """On Linux, the usual build of torch brings 3 GB of NVIDIA's libraries. Elsewhere it has none."""
    if sys.platform != "linux":
        return False
    if choice := os.environ.get("TORCH"):
        return choice == "cpu"
    return shutil.which("nvidia-smi") is None


class Pip:
    """The environment's pip. It fetches into `wheels`, and keeps no second copy in its cache."""

    def __init__(self, python: Path, wheels: Path) -> None:
        self.command = [str(python), "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
        self.wheels = wheels
        # `pip wheel` would pass over the section [install] of pip.conf, which may name the index.
        settings = subprocess.check_output([*self.command, "config", "list"], text=True)
        self.variables = {
            f"PIP_{key.upper().replace('-', '_')}": ast.literal_eval(value)
            for key, value in re.findall(r"^install\.([\w-]+)=(.*)$", settings, re.MULTILINE)
        }

    def run(self, *arguments: str | Path) -> None:
        command = [*self.command, *arguments]
        subprocess.run(command, env=self.variables | os.environ, capture_output=True, text=True, check=True)

    def install(self, *arguments: str | Path) -> None:
        self.run("install", "--no-deps", "--no-user", *arguments)

    def fetch(self, *arguments: str) -> None:
        self.run("wheel", "--no-deps", "--wheel-dir", self.wheels, *arguments)

    def fetch_cpu_torch(self) -> bool:
        """From the configured sources if they have it, or else from PyTorch's own."""
        for options in ([], ["--index-url", TORCH_CPU_INDEX, "--retries", "1"]):
            try:
                self.fetch(f"{pin_of('torch')}+cpu", *options)
            except subprocess.CalledProcessError:
                continue
            return True
        return False

    def fetch_torch(self, cuda_pins: list[str]) -> None:
        if wants_cpu_torch():
            if self.fetch_cpu_torch():
                return
            print("No CPU build of torch could be had, so the usual one is taken. It is much larger.")
        self.fetch(pin_of("torch"), *cuda_pins)


def install(part: str, folder: Path, scratch: Path) -> None:
    """Fetch into `scratch` what `folder` lacks, and then unpack it."""
    what, lock = PARTS[part]
    python = folder / "bin" / "python"
    pip = Pip(python, scratch / "wheels")
    pip.wheels.mkdir()
    if not_installed([pin_of("pip")], folder):
        pip.install(pin_of("pip"))  # the one that comes with Python 3.11 takes twice as long
    pins = not_installed(pins_in(lock), folder)
    cuda_pins = [pin for pin in pins if pin.startswith(CUDA_PACKAGES)]
    others = [pin for pin in pins if pin not in (*cuda_pins, pin_of("torch"))]

    print(f"[2/4] Fetching {what}.")
    editable = [] if part == "light" else ["--editable"]
    with ThreadPoolExecutor(PARALLEL_PIPS + 3) as pool:
        jobs = [
            pool.submit(pip.install, *editable, ROOT),
            pool.submit(pip.install, "--target", scratch / "uv", pin_of("uv")),
        ]
        if pin_of("torch") in pins:
            jobs.append(pool.submit(pip.fetch_torch, cuda_pins))
        for first in range(min(PARALLEL_PIPS, len(others))):
            jobs.append(pool.submit(pip.fetch, *others[first::PARALLEL_PIPS]))
    for job in jobs:
        job.result()

    print("[3/4] Unpacking.")
    # With the whole lock, uv also finds out if a package needs one that the lock lacks.
    wanted = [pin for pin in pins_in(lock) if not pin.startswith(CUDA_PACKAGES)]
    uv = [str(scratch / "uv/bin/uv"), "pip", "install", "--no-config", f"--cache-dir={scratch / 'cache'}"]
    options = [f"--python={python}", "--offline", "--no-index", "--find-links=."]
    subprocess.run([*uv, *options, *wanted], cwd=pip.wheels, capture_output=True, text=True, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("folder", type=lambda path: Path(path).resolve())
    options = parser.parse_args()
    python = options.folder / "bin" / "python"
    started = time.monotonic()

    print(f"[1/4] Preparing {options.folder.name}, with Python {sys.version.split()[0]}.")
    if not (python.exists() and python.with_name("pip").exists()):
        venv.create(options.folder, with_pip=True, symlinks=True)
    try:
        with tempfile.TemporaryDirectory(dir=options.folder, prefix=".install-") as scratch:
            install(options.part, options.folder, Path(scratch))
    except subprocess.CalledProcessError as error:
        # pip warns of each package that a local index lacks, which would hide the cause.
        print(re.sub(r"WARNING: Location .*\n", "", error.stderr), file=sys.stderr)
        sys.exit("The install failed, for the reason above. Mend that, and run the same command again.")

    print("[4/4] Importing the libraries, and decoding a WAV and an MP3.")
    if status := subprocess.call([python, "-P", "-m", "svs.admin.installation", options.part]):
        sys.exit(status)
    print(f"Installed in {time.monotonic() - started:.0f} s. The command is {python.with_name('svs')}.")


if __name__ == "__main__":
    main()
