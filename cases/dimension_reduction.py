"""Tables I and II of the digest on dimension reduction (DRM) at the design point.

The first is for a quartic in two variables, the second for the SMES's energy.

The quartic fails where it is positive, 3.27% of the time by quadrature. The digest does not name
its SORM formula; Hohenbichler's gives its figure. Our counts include finite differences, and the
correction itself costs what the digest says.

For the initial SMES, the digest's FORM matches the farther bound. For its reliable one, the two
sides are equal, and its 5.00% matches neither one nor their sum.
"""

from _side_by_side import print_table
from smes_reliability import SAMPLING, assess

import rbdo_mdao as rb


def quartic(x1, x2):
    y, z = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
    return {"g": 0.7361 + y**2 + y**3 - 0.6 * y**4 + z}


study = rb.Study.from_function(quartic, vectorized=True)
study.add_random_param("x1", rb.Normal(mean=4, std=0.3))
study.add_random_param("x2", rb.Normal(mean=3, std=0.3))
study.add_constraint("g", upper=0)

METHODS = {
    "FORM": rb.RIA(),
    "SORM": rb.SORM(),
    "SORM, Breitung": rb.SORM(formula="breitung"),
    "DRM, 3 points": rb.DRM(points=3),
    "DRM, 5 points": rb.DRM(points=5),
    "MCS": rb.MCS(samples=300_000),
}
# The failure probability in percent, and the model points.
TABLE_I = {
    "FORM": (5.00, 14),
    "SORM": (3.41, 25),
    "SORM, Breitung": (None, None),
    "DRM, 3 points": (3.59, 16),
    "DRM, 5 points": (3.39, 18),
    "MCS": (3.28, 300_000),
}
# R2, D2 and H2 / 2 in mm.
DESIGNS = {"initial": (2340, 310, 1780), "DDO": (2335, 238, 1853), "RBDO": (2347, 234, 1864)}
COLUMNS_II = ["FORM, nearer side", "both sides", "DRM, 3 points", "sampled"]
TABLE_II = {
    "initial": (10.32, None, 16.60, 15.26),
    "DDO": (31.94, None, 30.63, 30.95),
    "RBDO": (5.00, None, 5.64, 5.84),
}


def row_of_table_i(method):
    estimate = study.assess(method=METHODS[method])["g"]
    return round(100 * estimate.pf, 2), estimate.calls.values


def row_of_table_ii(design):
    coils = (1977, 404, 1507, *DESIGNS[design], 16.30, 16.19)
    methods = rb.RIA(), rb.DRM(points=3), SAMPLING
    form, drm, sampled = (assess(coils, "energy", method) for method in methods)
    return [100 * pf for pf in (max(form.sides.values()), form.pf, drm.pf, sampled.pf)]


if __name__ == "__main__":
    table_i = {method: row_of_table_i(method) for method in TABLE_I}
    print_table("Table I: the quartic", ["fails (%)", "model points"], TABLE_I, table_i, "g")
    table_ii = {design: row_of_table_ii(design) for design in TABLE_II}
    title = "Table II: the SMES's energy leaves its band (%)"
    print_table(title, COLUMNS_II, TABLE_II, table_ii, ".2f")
