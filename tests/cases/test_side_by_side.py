from _side_by_side import new_plot, percent_errors, print_table, save_plot
from pytest import approx


def test_a_table_pairs_the_figures_and_marks_the_gaps(capsys):
    published = {("A", 1): (0.5, None), ("B", 10): (None, None)}
    computed = {("A", 1): (0.25, 3), ("B", 10): (12, 4)}
    print_table("Title", ["first", "second"], published, computed, ".2f")
    assert capsys.readouterr().out.splitlines() == [
        "",
        "Title",
        "              first   second",
        "       paper   here     here",
        "A 1     0.50   0.25     3.00",
        "B 10       -  12.00     4.00",
    ]


def test_errors_are_relative_to_the_last_column():
    assert percent_errors({"A": (0.9, None, 0.7, 0.8)})["A"] == [approx(12.5), None, approx(12.5)]


def test_a_plot_never_replaces_an_earlier_one(tmp_path):
    figure, _ = new_plot()
    for _ in range(2):
        save_plot(figure, "plot")
    assert len(list(tmp_path.glob("runs/*/plot.png"))) == 2
