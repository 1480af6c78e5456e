"""Tables and plots that set published figures beside computed ones, for the scripts here.

`published` and `computed` each map a row's key to a figure for each column, or None for a gap.
"""

import rbdo_mdao as rb


def as_rows(keys, columns):
    return dict(zip(keys, zip(*columns, strict=True), strict=True))


def print_table(title, columns, published, computed, style=".4f"):
    """A column in which nothing is published has only the computed figure."""

    def text(figure):
        return "-" if figure is None else format(figure, style)

    labels = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in computed]
    blocks = [[f"{label:{max(map(len, labels))}}" for label in ("", "", *labels)]]
    for index, column in enumerate(columns):
        theirs, ours = ([rows[key][index] for key in computed] for rows in (published, computed))
        cells = _aligned(["here", *map(text, ours)])
        if any(figure is not None for figure in theirs):
            pairs = zip(_aligned(["paper", *map(text, theirs)]), cells, strict=True)
            cells = ["  ".join(pair) for pair in pairs]
        blocks.append(_aligned([column, *cells]))
    print(f"\n{title}")
    for row in zip(*blocks, strict=True):
        print("   ".join(row))


def _aligned(cells):
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def new_plot(panels=1):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.5 + 4 * panels, 4), layout="constrained")
    return figure, figure.subplots(1, panels)


def plot_rows(axes, columns, computed, published=None, **labels):
    """A line through each column's computed figures, and a ring at each published one."""
    for index, column in enumerate(columns):
        places, colour = [str(key) for key in computed], f"C{index}"
        axes.plot(places, [row[index] for row in computed.values()], f"{colour}.-", label=column)
        if published:
            rings = [published[key][index] for key in computed]
            axes.plot(places, rings, f"{colour}o", markersize=9, fillstyle="none")
    if published:
        axes.plot([], [], "ko", markersize=9, fillstyle="none", label="published")
    axes.set(**labels)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)


def percent_errors(rows):
    """Each column's distance from the last one, in percent of it."""
    return {key: [x and 100 * abs(x / row[-1] - 1) for x in row[:-1]] for key, row in rows.items()}


def save_plot(figure, name, folder=None):
    """Save in `folder`, by default a new one under runs/."""
    path = (folder or rb.new_run_folder(name)) / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"\nPlot: {path}")
