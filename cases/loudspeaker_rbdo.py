"""Table I of Kim and Kim (2013): a loudspeaker designed deterministically, by RIA and by PMA.

Our motor is a reconstruction, and many designs give 1.8 T, so the sizes differ from the paper's.
"""

from _side_by_side import as_rows, print_table

import rbdo_mdao as rb
from rbdo_magnetics.loudspeaker.field import LoudspeakerField
from rbdo_magnetics.loudspeaker.studies import loudspeaker

study = loudspeaker()


METHODS = ["deterministic", "ria", "pma"]
PUBLISHED = {
    "IW (mm)": (0.76, 0.82, 0.61),
    "MD (mm)": (1.16, 0.67, 1.14),
    "MH (mm)": (8.31, 10.3, 10.96),
    "TW1 (mm)": (20.0, 14.69, 13.5),
    "gap field (T)": (1.8, 1.8, 1.8),
    "mass (kg)": (7.84, 7.55, 7.48),
    "fails (%)": (43.85, 6.14, 4.91),
}


def column(result):
    field, mass = result.outputs["gap_flux_density"], result.constraints["mass"]
    return *result.x.values(), field, mass.value, 100 * mass.verified.pf


if __name__ == "__main__":
    comparison = study.compare(METHODS, out=rb.new_run_folder("loudspeaker"))
    print(comparison)

    computed = as_rows(PUBLISHED, map(column, comparison.results.values()))
    print_table("Kim and Kim (2013), table I", METHODS, PUBLISHED, computed, ".4g")
    print(f"Field solutions: 106 + 725 + 570 published, {LoudspeakerField.solutions} here in all.")
