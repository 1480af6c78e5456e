"""run.json: what a run set out to do."""

from dataclasses import dataclass, field
from pathlib import Path

from rbdo_mdao.results import codec, files
from rbdo_mdao.results.named import Named


@dataclass(frozen=True)
class Manifest:
    """`parts` are the subfolders of a comparison or a sweep.

    `inputs` and `outputs` are the model's, with their units; release 0.1.0 did not store them.
    """

    kind: str
    study: str
    settings: dict = field(default_factory=dict)
    definition: tuple[str, ...] = ()
    versions: Named[str] = field(default_factory=Named)
    parts: tuple[Path, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def read_manifest(folder: Path) -> Manifest:
    path = folder / files.MANIFEST
    data = files.read_versioned(path)
    with files.unpacking(path):
        return codec.decode(Manifest, data, "run", folder.absolute())
