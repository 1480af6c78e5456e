"""Failure probabilities of given SMES designs: table 3 of Kim and others (2012), and table IV of
Kim and Kim (2013).

The published RIA sees one side of the energy band. Sampling counts both.

Where the figures differ:
- Designs are printed to 1 mm, and 1 mm of R2 moves the energy by a twelfth of its standard
  deviation. That explains the differences below one point.
- In the two initial designs and the CDSA design, the windings overlap in over 90% of the samples
  with too little energy. We add the currents; the papers do not say what they do. If such samples
  never fail, the 2012 designs give 33.5% and 16.3%. If they are left out, the 2013 initial design
  gives 15.9%.
- Table IV's 4.87% and 4.60% are unexplained, and near one side's share. The 2012 robust design lies
  within 10 mm of theirs, and its published sample agrees with ours.
- The clearance is linear in normal variables, so ours is exact. Table IV's last two figures come
  from a sample too small to resolve them.
"""

from _side_by_side import print_table

import rbdo_mdao as rb
from rbdo_magnetics import SMES

# R1, D1, H1 / 2, R2, D2 and H2 / 2 in mm, then J1 and |J2| in A/mm**2.
DESIGNS = {
    "2012 initial": (2000, 400, 1500, 2360, 300, 1730, 17, 17),
    "2012 CDSA": (2108, 412, 1504, 2462, 294, 1756, 16.39, 14.49),
    "2012 robust": (1977, 404, 1507, 2348, 233, 1871, 16.30, 16.19),
    "2013 initial": (1977, 404, 1507, 2340, 310, 1780, 16.30, 16.19),
    "2013 DDO": (1977, 404, 1507, 2335, 238, 1853, 16.30, 16.19),
    "2013 RIA": (1977, 404, 1507, 2348, 233, 1867, 16.30, 16.19),
    "2013 PMA": (1977, 404, 1507, 2344, 233, 1873, 16.30, 16.19),
}
COLUMNS_3 = ["energy, RIA", "other side", "energy, sampled", "clearance"]
TABLE_3 = {
    "2012 initial": (0.327, None, 0.332, 0.166),
    "2012 CDSA": (0.152, None, 0.160, 0.461),
    "2012 robust": (0.040, None, 0.062, 1.76e-7),
}
COLUMNS_IV = ["energy", "clearance", "quench 1", "quench 2"]
TABLE_IV = {
    "2013 initial": (0.1526, 0.2808, 1, 1),
    "2013 DDO": (0.308, 1.66e-4, 0, 0),
    "2013 RIA": (0.0487, 2.56e-6, 0, 0),
    "2013 PMA": (0.0460, 0, 0, 0),
}
LIMITS = {
    "energy": {"lower": 171, "upper": 189, "units": "MJ"},
    "clearance": {"lower": 0},
    "quench_margin_1": {"lower": 0},
    "quench_margin_2": {"lower": 0},
}
SAMPLING = rb.Auto(accuracy=0.005, budget=10_000)


def assess(design, output, method):
    r1, d1, h1, r2, d2, h2, j1, j2 = design
    study = rb.Study(SMES)
    for name, size in {"R1": r1, "D1": d1, "H1": 2 * h1}.items():
        study.set_val(name, size, units="mm")
    for name, current in {"J1": j1, "J2": -j2}.items():
        study.set_val(name, current, units="A/mm**2")
    for name, mean, std in (("R2", r2, 10), ("D2", d2, 5), ("H2", 2 * h2, 2 * 10)):
        study.add_random_param(name, rb.Normal(mean=mean, std=std), units="mm")
    study.add_constraint(output, **LIMITS[output])
    return study.assess(method=method)[output]


def energy_and_clearance(design):
    # The clearance is linear in normal variables, so RIA is exact, however rare its failure.
    return assess(design, "energy", SAMPLING).pf, assess(design, "clearance", "ria").pf


def row_of_table_3(design):
    sides = sorted(assess(design, "energy", "ria").sides.values(), reverse=True)
    return *sides, *energy_and_clearance(design)


def row_of_table_iv(design):
    quenches = (assess(design, f"quench_margin_{i}", rb.MCS(samples=2000)).pf for i in (1, 2))
    return *energy_and_clearance(design), *quenches


if __name__ == "__main__":
    for title, columns, published, row in (
        ("Kim and others (2012), table 3", COLUMNS_3, TABLE_3, row_of_table_3),
        ("Kim and Kim (2013), table IV", COLUMNS_IV, TABLE_IV, row_of_table_iv),
    ):
        computed = {name: row(DESIGNS[name]) for name in published}
        print_table(f"{title}: failure probabilities", columns, published, computed, ".3g")
