"""Tables III and IV of Kim and Kim (2013): the SMES designed deterministically, by RIA and by PMA.

Both reliable designs are believed to fail 5% of the time, and sampling shows that they fail more.

Where the figures differ:
- RIA and PMA pose the same problem, so they have one optimum. The published two are 6 mm apart.
- Our deterministic optimum lies on the lower energy bound, so it fails half the time. The published
  one stops 2 MJ inside.
- The stray field is a small difference of two fields. The published RIA design gives 65 uT as
  printed, and 34 uT with D2 larger by 0.5 mm, so its digits are too few to check.
- Each of our model points includes an analytic gradient, which the paper did not have.
"""

from _side_by_side import as_rows, new_plot, print_table, save_plot

import rbdo_mdao as rb
from rbdo_magnetics.smes.studies import smes

study = smes()

METHODS = ["deterministic", "ria", "pma"]
PUBLISHED = {
    "R2 (mm)": (2335, 2348, 2344),
    "D2 (mm)": (238, 233, 233),
    "H2 / 2 (mm)": (1853, 1867, 1873),
    "mean stray field (uT)": (32, 32, 33),
    "energy (MJ)": (173, 181, 179),
    "energy fails (%)": (30.8, 4.87, 4.60),
    "model points": (None, 6968, 4360),
}


def table(comparison):
    columns = [
        (
            result.x["R2"],
            result.x["D2"],
            result.x["H2"] / 2,
            round(result.outputs["stray_mean"], 1),
            round(result.outputs["energy"], 1),
            round(100 * result.constraints["energy"].verified.pf, 2),
            result.calls.values,
        )
        for result in comparison.results.values()
    ]
    return as_rows(PUBLISHED, columns)


def plot(computed):
    """The paper's figure 7, at the top of the outer coil, where the designs differ."""
    figure, panels = new_plot(2)
    for axes, title, rows in zip(panels, ("Published", "Here"), (PUBLISHED, computed), strict=True):
        axes.fill_between([1775, 2179], 0, 1507, color="0.85", label="inner coil")
        designs = zip(rows["R2 (mm)"], rows["D2 (mm)"], rows["H2 / 2 (mm)"], strict=True)
        outlines = {"start": (2340, 310, 1780), **dict(zip(METHODS, designs, strict=True))}
        for (name, (r, d, h)), line in zip(outlines.items(), ("k:", "-", "-", "--"), strict=True):
            axes.plot([r - d / 2] * 2 + [r + d / 2] * 2, [0, h, h, 0], line, label=name)
        axes.set(title=title, xlabel="r (mm)", ylabel="z (mm)", aspect="equal")
        axes.set(xlim=(2050, 2550), ylim=(1450, 1920))
    panels[1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


if __name__ == "__main__":
    comparison = study.compare(METHODS, out=rb.new_run_folder("smes"))
    print(comparison)
    computed = table(comparison)
    print_table("Kim and Kim (2013), tables III and IV", METHODS, PUBLISHED, computed, ".5g")
    save_plot(plot(computed), "coils", comparison.folder)
    print(f"Report: {comparison.folder / 'report.html'}")
