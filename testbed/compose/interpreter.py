"""One copy of the interpreter's machine code for all nodes, in a volume.

Docker's usual storage driver, overlay2, lets containers share an image's pages. The others give
each its own, so every daemon that wakes finds the CPU's caches full of the same code at other
addresses. A copy is used only if it equals the image's own file, so an old volume does no harm.
"""

import filecmp
import shutil
import sys
from pathlib import Path

FOLDER = Path("/interpreter")


def pages_are_shared(mounts: str) -> bool:
    """`mounts` is the text of /proc/mounts."""
    return ["/", "overlay"] in (line.split()[1:3] for line in mounts.splitlines())


def publish(folder: Path) -> None:
    for file in _own_files():
        if not _is_copied(file, folder):
            # By renaming, since a daemon may be running the old one.
            Path(shutil.copy(file, folder / "draft")).replace(folder / file.name)


def launch(folder: Path) -> tuple[str, dict[str, str]]:
    """The file to execute, and what to add to its environment.

    Python finds its libraries from its first argument, which must remain `sys.executable`.
    """
    files = _own_files()
    if all(_is_copied(file, folder) for file in files):
        return str(folder / files[0].name), {"LD_LIBRARY_PATH": str(folder)}
    return sys.executable, {}


def _own_files() -> list[Path]:
    """The program, and libpython if it has one."""
    mapped = {Path(line.split()[-1]) for line in Path("/proc/self/maps").read_text().splitlines()}
    return [Path(sys.executable).resolve(), *(p for p in mapped if p.name.startswith("libpython"))]


def _is_copied(file: Path, folder: Path) -> bool:
    copy = folder / file.name
    return copy.is_file() and filecmp.cmp(file, copy, shallow=False)
