"""Prints the path of the newest Python 3 that is on the PATH or that pyenv holds."""

import os
import subprocess
import sys
from pathlib import Path


def version(python: Path) -> tuple[int, ...]:
    code = "import sys, venv, ensurepip; print(*sys.version_info[:3])"
    done = subprocess.run([python, "-c", code], capture_output=True, text=True)
    return tuple(map(int, done.stdout.split()))


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [python for folder in folders for python in folder.glob("python3.[1-9][0-9]")]
print(max([Path(sys.executable), *found], key=version))
