"""run.json: what a run set out to do."""

from dataclasses import dataclass, field
from pathlib import Path

from rbdo_mdao.errors import StudyError
from rbdo_mdao.results import codec, files
from rbdo_mdao.results.named import Named


@dataclass(frozen=True)
class Manifest:
    """`settings` are as text; `parts` names the subfolders of a comparison or a sweep.

    `inputs` and `outputs` are the model's, with their units; release 0.1.0 did not store them.
    """

    kind: str
    study: str
    settings: Named[str] = field(default_factory=Named)
    definition: tuple[str, ...] = ()
    versions: Named[str] = field(default_factory=Named)
    parts: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def read_manifest(folder: Path) -> Manifest:
    path = folder / files.MANIFEST
    data = files.read_versioned(path, files.MANIFEST_VERSION)
    if isinstance(settings := data.get("settings"), dict):
        data["settings"] = {name: _text(v) for name, v in settings.items() if v is not None}
    try:
        manifest: Manifest = codec.decode(Manifest, data, "run")
    except ValueError as error:
        raise StudyError(f"{path} is damaged: {error}.") from error
    for part in manifest.parts:
        if part in ("", "..") or Path(part).name != part:
            raise StudyError(f"{path} is damaged: {part!r} is not the name of a subfolder.")
    return manifest


def _text(setting: object) -> str:
    if isinstance(setting, dict):
        return ", ".join(f"{name} = {_text(value)}" for name, value in setting.items())
    if isinstance(setting, list):
        return ", ".join(dict.fromkeys(_text(item) for item in setting if item is not None))
    return str(setting)
