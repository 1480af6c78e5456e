"""The motor's materials; densities are in kg/m^3."""

import os
import warnings
from typing import Any

import numpy as np

from rbdo_magnetics.fem.bh_table import check_bh_table, read_bh_table
from rbdo_magnetics.fem.materials import Iron, Magnet
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables.sheets import is_frame

STEEL_DENSITY = 7870.0
# H in A/m and B in T, from the materials library of FEMM.
STEEL_1010 = (
    np.array([79.6, 252.0, 796.0, 2516.0, 7958.0, 25165.0, 79578.0, 251646.0]),
    np.array([0.212, 0.632, 1.335, 1.571, 1.777, 1.982, 2.162, 2.389]),
)

MAGNET_DENSITY = 7500.0
NDFEB_N40 = Magnet(remanence=1.26, recoil_permeability=1.05)


# The columns H and B, in a form that can be hashed.
SteelTable = tuple[tuple[float, ...], ...]


def steel_table(source: Any) -> SteelTable:
    """The option `bh_table`, read and checked."""
    if isinstance(source, str | os.PathLike) or is_frame(source):
        columns = read_bh_table(source)
    else:
        try:
            field_strength, flux_density = source
        except (TypeError, ValueError):
            raise StudyError(
                "Loudspeaker: bh_table is neither a path nor a pair of arrays. Give a file's "
                "path, or (H, B) with H in A/m and B in T."
            ) from None
        columns = check_bh_table(field_strength, flux_density)
    steel = Iron(*columns)
    if not steel.saturates:
        warnings.warn(
            f"Loudspeaker: the B-H table's last step, up to {steel.table_end:.3g} T, does not show "
            "saturation. Beyond it the steel adds no more flux than vacuum would, so the gap "
            "field may be too low. Add points from 20 to 200 kA/m.",
            stacklevel=1,
        )
    return tuple(tuple(column) for column in columns)
