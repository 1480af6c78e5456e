"""Tables 1, 2 and 3 of Ren, Zhang and Koh: what decides the accuracy of FS-MCS (their SMCS).

Two rows of tables 1 and 2 differ, at a standard deviation of 0.8. For point C, leaving out the
samples beyond the paper's range, x1 > 2, gives both published figures. Point B is unexplained.

Table 3 omits four sizes. Those assumed here reproduce its points A and B. Its point C is
unexplained: either face of the winding can quench there, FS-MCS follows one of them and comes near
the published figure, and sampling sees both.
"""

from _side_by_side import new_plot, plot_rows, print_table, save_plot

import rbdo_mdao as rb
from rbdo_magnetics import SMES

METHODS = ["MCS", "FS-MCS"]
POINTS = {"A": (0, 1.35), "B": (0.6, 1.3), "C": (1, 2)}
# The reliability by each method, for a point and a confidence level.
TABLE_1 = {
    ("A", 0.6826): (0.78007, 0.78009),
    ("A", 0.90): (0.71228, 0.71277),
    ("A", 0.95): (0.70057, 0.70201),
    ("A", 0.99): (0.69320, 0.69301),
    ("B", 0.6826): (0.96989, 0.95469),
    ("B", 0.90): (0.89208, 0.86261),
    ("B", 0.95): (0.87601, 0.84052),
    ("B", 0.99): (0.86302, 0.82194),
    ("C", 0.6826): (0.52085, 0.50118),
    ("C", 0.90): (0.52933, 0.50068),
    ("C", 0.95): (0.53298, 0.49998),
    ("C", 0.99): (0.53226, 0.50017),
}
# The same for a point and a standard deviation.
TABLE_2 = {
    ("A", 0.1): (0.95589, 0.95600),
    ("A", 0.2): (0.78767, 0.78782),
    ("A", 0.3): (0.70057, 0.70201),
    ("A", 0.8): (0.57031, 0.57817),
    ("B", 0.1): (1.0, 1.0),
    ("B", 0.2): (0.95364, 0.93784),
    ("B", 0.3): (0.87601, 0.84052),
    ("B", 0.8): (0.72457, 0.68740),
    ("C", 0.1): (0.50910, 0.50037),
    ("C", 0.2): (0.52163, 0.49902),
    ("C", 0.3): (0.53298, 0.49998),
    ("C", 0.8): (0.54907, 0.45418),
}
OUTER_COILS = {"A": (0.244, 1.49), "B": (0.25, 1.5), "C": (0.253, 1.482)}  # D2 and H2 / 2 in m
TABLE_3 = {"A": (0.5068, 0.5066), "B": (0.7644, 0.7778), "C": (0.8759, 0.8619)}


def reliabilities(study, output, samples, confidence=0.95):
    study.add_constraint(output, lower=0)
    methods = rb.MCS(samples=samples, confidence=confidence), rb.FSMCS(confidence=confidence)
    return [1 - study.assess(method=method)[output].pf for method in methods]


def of_cubic(point, std=0.3, confidence=0.95):
    study = rb.Study.from_function(lambda x1, x2: {"g": x1**3 - 2 * x2 + 3}, vectorized=True)
    for name, mean in zip(("x1", "x2"), POINTS[point], strict=True):
        study.add_random_param(name, rb.Normal(mean=mean, std=std))
    return reliabilities(study, "g", 10**6, confidence)


def of_inner_coil(point, samples=100_000):
    thickness, half_height = OUTER_COILS[point]
    study = rb.Study(SMES)
    # The paper omits R1, D1, H1 and R2. These values reproduce its points A and B.
    sizes = {"R1": 1.32, "D1": 0.59, "H1": 2 * 1.07, "R2": 1.80}
    for name, size in (sizes | {"D2": thickness, "H2": 2 * half_height}).items():
        study.set_val(name, size, units="m")
    for name, mean in {"J1": 16.78, "J2": -15.51}.items():
        study.add_random_param(name, rb.Normal(mean=mean, std=0.179), units="A/mm**2")
    return reliabilities(study, "quench_margin_1", samples)


def plot(table_1, table_2, table_3):
    """The paper's figures 2, 3 and 4."""
    figure, (left, middle, right) = new_plot(3)
    for axes, name, tables in (
        (left, "confidence level", (table_1, TABLE_1)),
        (middle, "standard deviation", (table_2, TABLE_2)),
    ):
        at_b = ({x: row for (point, x), row in rows.items() if point == "B"} for rows in tables)
        plot_rows(axes, METHODS, *at_b, title="Point B", xlabel=name, ylabel="reliability")
    plot_rows(right, METHODS, table_3, TABLE_3, title="SMES", xlabel="point", ylabel="reliability")
    return figure


if __name__ == "__main__":
    table_1 = {(point, level): of_cubic(point, confidence=level) for point, level in TABLE_1}
    print("Ren, Zhang and Koh")
    print_table("Table 1: reliability by point and confidence level", METHODS, TABLE_1, table_1)
    table_2 = {(point, std): of_cubic(point, std=std) for point, std in TABLE_2}
    print_table("Table 2: reliability by point and standard deviation", METHODS, TABLE_2, table_2)
    table_3 = {point: of_inner_coil(point) for point in TABLE_3}
    print_table("Table 3: reliability of the SMES's inner coil", METHODS, TABLE_3, table_3)
    save_plot(plot(table_1, table_2, table_3), "sampling-accuracy")
