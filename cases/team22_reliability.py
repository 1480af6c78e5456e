"""Tables 4 and 5 of Ren and Koh (2013): how surely TEAM 22's outer coil stays superconducting.

The field is by Biot-Savart; smes_fem_reliability.py uses finite elements, as the paper does.

The paper drew 10,000 samples, so its standard error is up to 0.005. It only plots table 5's
results. It drops the Hessian's cross terms and finds SS-MCS better than FS-MCS throughout. Here the
diagonal alone is worse than FS-MCS for design 1, and at every level of scatter.
"""

from _side_by_side import new_plot, percent_errors, plot_rows, print_table, save_plot

import rbdo_mdao as rb
from rbdo_magnetics import SMES

METHODS = {
    "FS-MCS": rb.FSMCS(),
    "SS-MCS, diagonal": rb.SSMCS(hessian="diagonal"),
    "SS-MCS, full": rb.SSMCS(hessian="full"),
    # The methods differ by less than the noise of 100,000 plain samples; `auto` resolves that.
    "sampled": rb.Auto(accuracy=0.002, budget=10_000),
}
# Designs and standard deviations are of R2, H2 / 2 and D2, in mm.
DESIGNS = {
    1: (3080, 239, 394),
    2: (3050, 246, 400),
    3: (2660.2, 557.4, 221.8),
    4: (3098.8, 264.35, 390.3),
    5: (3019.7, 308.1, 349.6),
}
TABLE_4 = {
    1: (0.9805, 0.9807, None, 0.9807),
    2: (0.7200, 0.7232, None, 0.7231),
    3: (0.9500, 0.9512, None, 0.9521),
    4: (0.6679, 0.6708, None, 0.6716),
    5: (0.5158, 0.5215, None, 0.5210),
}
SCATTERS = {1: (15.3, 10, 10), 2: (20, 10, 15), 3: (30, 10, 15), 4: (40, 15, 15)}
TABLE_5_DESIGN = (3093, 239, 391)


def outer_coil(design, scatter):
    """The inner coil and the currents keep the defaults, which are those of TEAM problem 22."""
    coil = rb.Study(SMES, name="team22-reliability")
    for name, factor, mean, std in zip(("R2", "H2", "D2"), (1, 2, 1), design, scatter, strict=True):
        size = rb.Normal(mean=factor * mean, std=factor * std).truncated(sigmas=1.96)
        coil.add_random_param(name, size, units="mm")
    coil.add_constraint("quench_margin_2", lower=0)
    return coil


def reliabilities(design, scatter=SCATTERS[1]):
    coil = outer_coil(design, scatter)
    return [1 - coil.assess(method=method)["quench_margin_2"].pf for method in METHODS.values()]


def plot(table_4, table_5):
    """The paper's figures 7 and 8."""
    figure, (left, right) = new_plot(2)
    columns, ylabel = list(METHODS)[:-1], "difference from sampling (%)"
    errors = percent_errors(table_4), percent_errors(TABLE_4)
    plot_rows(left, columns, *errors, xlabel="design of table 4", ylabel=ylabel)
    errors = percent_errors(table_5)
    plot_rows(right, columns, errors, xlabel="scatter level of table 5", ylabel=ylabel)
    return figure


if __name__ == "__main__":
    table_4 = {number: reliabilities(design) for number, design in DESIGNS.items()}
    print_table("Ren and Koh (2013), table 4: reliability by design", METHODS, TABLE_4, table_4)
    table_5 = {level: reliabilities(TABLE_5_DESIGN, stds) for level, stds in SCATTERS.items()}
    title = "Table 5: reliability by scatter level, which the paper only plots"
    print_table(title, METHODS, dict.fromkeys(SCATTERS, [None] * len(METHODS)), table_5)
    save_plot(plot(table_4, table_5), "team22-reliability")
