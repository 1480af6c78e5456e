"""Tables 2 and 3 of Ren and Koh (2013): RIA, FS-MCS and SS-MCS against sampling, on two formulas.

Their samples keep to the central 95% of each variable. Their RIA does not.

A million samples on each side leave differences of up to 0.002. FS-MCS for design B of table 2 at a
standard deviation of 0.8 differs by 0.011, which is unexplained.
"""

import numpy as np
from _side_by_side import new_plot, percent_errors, plot_rows, print_table, save_plot

import rbdo_mdao as rb

METHODS = {
    "RIA": rb.RIA(),
    "FS-MCS": rb.FSMCS(confidence=0.95),
    "SS-MCS": rb.SSMCS(confidence=0.95),
    "MCS": rb.MCS(samples=10**6, confidence=0.95),
}


def cubic(x1, x2):
    return {"g": x1**2 * x2 / 20 - 1}


def quartic(x1, x2):
    s, t = 0.9063 * x1 + 0.4226 * x2 - 6, 0.4226 * x1 - 0.9063 * x2
    return {"g": -1 + s**2 + s**3 - 0.6 * s**4 + t}


DESIGNS = {
    cubic: {"A": (3.16, 2.15), "B": (3.297, 2.905)},
    quartic: {"A": (5.376, 1.236), "B": (6.30, 2.21), "C": (6.32, 4.56)},
}
# The reliability by each method, for a design and a standard deviation.
PUBLISHED = {
    cubic: {
        ("A", 0.1): (0.8138, 0.8327, 0.8357, 0.8355),
        ("A", 0.2): (0.6722, 0.6834, 0.6776, 0.6779),
        ("A", 0.3): (0.6169, 0.6246, 0.6119, 0.6118),
        ("A", 0.5): (0.5708, 0.5752, 0.5504, 0.5503),
        ("A", 0.8): (0.5443, 0.5476, 0.5074, 0.5062),
        ("B", 0.1): (1.0000, 1.0000, 1.0000, 1.0000),
        ("B", 0.2): (0.9988, 0.9999, 1.0000, 1.0000),
        ("B", 0.3): (0.9782, 0.9808, 0.9939, 0.9934),
        ("B", 0.5): (0.8870, 0.8791, 0.9051, 0.9052),
        ("B", 0.8): (0.7754, 0.7525, 0.7699, 0.7714),
    },
    quartic: {
        ("A", 0.1): (0.9612, 0.9914, 0.9830, 0.9799),
        ("A", 0.2): (0.8112, 0.8662, 0.7632, 0.7657),
        ("A", 0.3): (0.7218, 0.7678, 0.5984, 0.6225),
        ("B", 0.1): (0.8817, 0.8863, 0.9051, 0.9060),
        ("B", 0.2): (0.7230, 0.7223, 0.7471, 0.7491),
        ("B", 0.3): (0.6534, 0.6525, 0.6827, 0.6871),
        ("C", 0.1): (0.9757, 0.9999, 0.9944, 0.9977),
        ("C", 0.2): (0.8380, 0.9284, 0.7953, 0.7897),
        ("C", 0.3): (0.7446, 0.8299, 0.5994, 0.5850),
    },
}


def reliabilities(function, design, std):
    study = rb.Study.from_function(function, vectorized=True)
    for name, mean in zip(("x1", "x2"), DESIGNS[function][design], strict=True):
        study.add_random_param(name, rb.Normal(mean=mean, std=std))
    study.add_constraint("g", lower=0)
    return [1 - study.assess(method=method)["g"].pf for method in METHODS.values()]


def table(function):
    return {key: reliabilities(function, *key) for key in PUBLISHED[function]}


def plot(table_2):
    """The paper's figures 2, 3 and 4."""
    figure, (left, middle, right) = new_plot(3)
    x1, x2 = np.meshgrid(np.linspace(1, 8, 200), np.linspace(0, 7, 200))
    for axes, function, number in ((left, cubic, 2), (right, quartic, 3)):
        axes.contourf(x1, x2, function(x1, x2)["g"], [-np.inf, 0], colors="mistyrose")
        for name, point in DESIGNS[function].items():
            axes.plot(*point, "k.")
            axes.annotate(name, point, (4, 4), textcoords="offset points")
        axes.set(title=f"Table {number}: failure is shaded", xlabel="x1", ylabel="x2")
    computed, published = (
        percent_errors({std: row for (design, std), row in rows.items() if design == "A"})
        for rows in (table_2, PUBLISHED[cubic])
    )
    labels = {"xlabel": "standard deviation", "ylabel": "difference from MCS (%)"}
    plot_rows(middle, list(METHODS)[:-1], computed, published, title="Table 2, design A", **labels)
    return figure


if __name__ == "__main__":
    tables = {function: table(function) for function in PUBLISHED}
    for number, function in ((2, cubic), (3, quartic)):
        title = f"Ren and Koh (2013), table {number}: reliability by design and standard deviation"
        print_table(title, METHODS, PUBLISHED[function], tables[function])
    save_plot(plot(tables[cubic]), "taylor-sampling")
