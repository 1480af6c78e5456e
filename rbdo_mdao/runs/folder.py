"""The names of `folders/folder.py` that the public way in imports."""

from rbdo_mdao.runs.folders.folder import PathLike, RunFolder, new_run_folder

__all__ = ["PathLike", "RunFolder", "new_run_folder"]
