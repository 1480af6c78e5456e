"""The pictures that a model draws of itself, kept so that a report needs no model."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import codec, files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT_VERSION = 1
_DOTS_PER_INCH = 130


def save_device_figures(figures: Mapping[str, "Figure"], folder: str | os.PathLike[str]) -> None:
    """Save figures by title as device-1.png and so on, with their titles in device.json."""
    if not figures:
        return
    for index, figure in enumerate(figures.values()):
        figure.savefig(_picture(Path(folder), index), dpi=_DOTS_PER_INCH, bbox_inches="tight")
    titles = {"format_version": _FORMAT_VERSION, "titles": [str(title) for title in figures]}
    files.write_atomically(Path(folder, files.DEVICE), json.dumps(titles, indent=2) + "\n")


def read_device_figures(folder: Path) -> list[tuple[str, bytes]]:
    """The title and PNG data of each saved figure."""
    path = folder / files.DEVICE
    if not path.exists():
        return []
    data = files.read_versioned(path, _FORMAT_VERSION)
    try:
        titles = codec.decode(tuple[str, ...], data.get("titles"), "titles")
        return [(title, _picture(folder, i).read_bytes()) for i, title in enumerate(titles)]
    except (ValueError, OSError) as error:
        raise StudyError(f"The figures of {path} cannot be read: {error}.") from error


def _picture(folder: Path, index: int) -> Path:
    return folder / f"device-{index + 1}.png"
