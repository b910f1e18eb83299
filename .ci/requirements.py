"""Check the dependencies that pyproject.toml declares.

python .ci/requirements.py lowest    prints each at its lower bound, as requirements for pip
python .ci/requirements.py wheels    has pip resolve them from wheels alone for Windows and macOS
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
PYTHONS = ("3.11", "3.13")
PLATFORMS = {
    "win_amd64": {"sys_platform": "win32", "platform_system": "Windows"},
    "macosx_14_0_arm64": {"sys_platform": "darwin", "platform_system": "Darwin"},
}


def lowest() -> int:
    extras = [line for name, lines in EXTRAS.items() if name != "gpu" for line in lines]
    for line in PROJECT["dependencies"] + extras:
        requirement, semicolon, marker = line.partition(";")
        if ">=" in requirement:
            print(requirement.replace(">=", "==") + semicolon + marker)
    return 0


def wheels() -> int:
    from packaging.requirements import Requirement

    failed = False
    for platform, system in PLATFORMS.items():
        for python in PYTHONS:
            # pip reads markers for the machine that it runs on, whatever --platform says.
            wanted = [
                f"{item.name}{item.specifier}"
                for item in map(Requirement, PROJECT["dependencies"] + EXTRAS["raster"])
                if not item.marker or item.marker.evaluate(system | {"python_version": python})
            ]
            with tempfile.TemporaryDirectory() as target:
                command = [sys.executable, "-m", "pip", "install", "--dry-run", "--quiet"]
                command += ["--only-binary=:all:", "--platform", platform, "--target", target]
                code = subprocess.run([*command, "--python-version", python, *wanted]).returncode
            print(f"{platform}, Python {python}: {'fails' if code else 'resolves'}", flush=True)
            failed |= code != 0
    return int(failed)


if __name__ == "__main__":
    task = {"lowest": lowest, "wheels": wheels}.get(sys.argv[-1])
    sys.exit(task() if task else __doc__)
