"""Copying a model's files into the folder that it runs in."""

import os
import shutil
from itertools import accumulate
from pathlib import Path

# A larger folder holds results, not templates; a worker gets an empty one of its name.
_MOST_FOLDER_BYTES = 2**28


def copy_files(source: Path, target: Path) -> None:
    """A file or a folder, if it exists."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # Unlike `Path`, these take a text that is too long for a name.
    if os.path.isfile(source):
        shutil.copy2(source, target)
    elif os.path.isdir(source):
        target.mkdir(exist_ok=True)
        if _is_small(source) and not target.is_relative_to(source):
            shutil.copytree(source, target, dirs_exist_ok=True, ignore_dangling_symlinks=True)


def _is_small(folder: Path) -> bool:
    sizes = (max(path.lstat().st_size, 2**14) for path in folder.rglob("*"))
    return all(total <= _MOST_FOLDER_BYTES for total in accumulate(sizes))
