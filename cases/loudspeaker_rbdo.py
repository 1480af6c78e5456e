"""Table I of Kim and Kim (2013): a loudspeaker designed deterministically, by RIA and by PMA.

Our motor is a reconstruction, and many designs give 1.8 T, so the sizes differ from the paper's.
"""

import rbdo_mdao as rb
from rbdo_magnetics.loudspeaker.field import LoudspeakerField
from rbdo_magnetics.loudspeaker.studies import loudspeaker

study = loudspeaker()

ROWS = ["IW (mm)", "MD (mm)", "MH (mm)", "TW1 (mm)", "gap field (T)", "mass (kg)", "fails (%)"]
PUBLISHED = {
    "deterministic": (0.76, 1.16, 8.31, 20.0, 1.8, 7.84, 43.85),
    "ria": (0.82, 0.67, 10.3, 14.69, 1.8, 7.55, 6.14),
    "pma": (0.61, 1.14, 10.96, 13.5, 1.8, 7.48, 4.91),
}

if __name__ == "__main__":
    comparison = study.compare(list(PUBLISHED), out=rb.new_run_folder("loudspeaker"))
    print(comparison)

    columns = []
    for method, result in comparison.results.items():
        field, mass = result.outputs["gap_flux_density"], result.constraints["mass"]
        computed = (*result.x.values(), field, mass.value, 100 * mass.verified.pf)
        columns += [PUBLISHED[method], computed]
    print("\n" + " " * 14 + "".join(f"{method:>22}" for method in PUBLISHED))
    print(" " * 14 + "  published   computed" * len(PUBLISHED))
    for label, *figures in zip(ROWS, *columns, strict=True):
        print(f"{label:14}" + "".join(f"{figure:11.4g}" for figure in figures))
    print(f"Field solutions: 106 + 725 + 570 published, {LoudspeakerField.solutions} here in all.")
