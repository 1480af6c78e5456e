"""Cross-sections of the motor: its dimensions, and its flux."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from rbdo_magnetics.fem.jet import Jet
from rbdo_magnetics.fem.points import Points
from rbdo_magnetics.fem.solver import Solution
from rbdo_magnetics.loudspeaker import geometry
from rbdo_mdao.arrays import Array

_Point = tuple[float, float]
_COLOURS = {"cup": "#c9ced6", "top plate": "#c9ced6", "magnet": "#f0b9a0"}


def _outlines(r: list[float], z: list[float]) -> dict[str, list[_Point]]:
    def box(ring: geometry.Ring) -> list[tuple[int, int]]:
        inner, outer, bottom, top = ring
        return [(inner, bottom), (outer, bottom), (outer, top), (inner, top)]

    base, wall, lip = box(geometry.BASE), box(geometry.WALL), box(geometry.LIP)
    corners = {
        "cup": [*base[:2], wall[2], lip[3], *lip[:2], wall[0], base[3]],
        "top plate": box(geometry.PLATE),
        "magnet": box(geometry.MAGNET),
    }
    return {name: [(r[i], z[k]) for i, k in path] for name, path in corners.items()}


def _two_views(r: list[float], z: list[float], left: float) -> tuple[Figure, Axes, Axes]:
    """The whole half-section beside a close view of the gap."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    whole, close = figure.subplots(1, 2, width_ratios=(1.9, 1))
    whole.set(xlim=(left, r[-1] + 10), ylim=(-11, z[-1] + 11), ylabel="z (mm)")
    close.set(xlim=(r[1] - 8, r[-1] + 5), ylim=(z[2] - 7, z[-1] + 7))
    for axes in (whole, close):
        axes.set(aspect="equal", xlabel="r (mm)")
    return figure, whole, close


def draw_flux(solution: Solution) -> Figure:
    """Flux lines over the magnitude of the flux density."""
    mesh = solution.equations.device.mesh
    r_cells, z_cells = np.arange(mesh.r.size), np.arange(mesh.z.size)
    rule = (np.linspace(0.001, 0.999, 4), np.ones(4))  # just inside: the last cells are endless
    at = solution.equations.layout.place(Points(mesh, r_cells, z_cells, rule, rule))

    def grid(field: Jet) -> Array:
        by_cell = field.value.reshape(len(r_cells), len(z_cells), len(rule[0]), len(rule[0]))
        return by_cell.swapaxes(1, 2).reshape(len(r_cells) * len(rule[0]), -1)

    unknowns = Jet.constant(solution.unknowns)
    places = grid(at.r) / geometry.METRES_PER_MM, grid(at.z) / geometry.METRES_PER_MM
    density, flux = np.hypot(*map(grid, at.flux_density(unknowns))), grid(at.flux(unknowns))

    r, z = geometry.edge_values(solution.parameters)
    figure, whole, close = _two_views(r, z, left=0)
    colours = LinearSegmentedColormap.from_list("flux", ["white", "#bfe3f0", "#ffe27a", "#f0643c"])
    for axes in (whole, close):
        shades = axes.contourf(
            *places, density, np.linspace(0, 2.4, 13), cmap=colours, extend="max"
        )
        levels = np.linspace(0, flux.max(), 22)[1:-1]
        axes.contour(*places, flux, levels, colors="#1f3a5f", linewidths=0.6)
        for outline in _outlines(r, z).values():
            axes.add_patch(Polygon(outline, fill=False, linewidth=1.1, zorder=3))
    figure.colorbar(shades, ax=close, label="|B| (T)", shrink=0.75)
    return figure


def draw_dimensions(sizes: Array) -> Figure:
    """The half-section with its variable sizes in blue and its fixed ones in black."""
    r, z = geometry.edge_values(sizes)
    figure, whole, close = _two_views(r, z, left=-4)
    for axes in (whole, close):
        for name, outline in _outlines(r, z).items():
            axes.add_patch(Polygon(outline, facecolor=_COLOURS[name], edgecolor="black"))
        axes.fill_between(r[2:4], z[3], z[4], color="#7fc8a9", linewidth=0)
    whole.axvline(0, color="black", linestyle="-.", linewidth=0.8)
    labels = ("cup, steel", "magnet, NdFeB, magnetized along z", "top plate, steel")
    for label, low, high in zip(labels, z[:3], (z[1], z[2], z[4]), strict=True):
        whole.text(0.6 * r[2], (low + high) / 2, label, ha="center", va="center", size=9)

    _dimension(whole, (6, z[0]), (6, z[1]), "TW1")
    _dimension(whole, (6, z[1]), (6, z[2]), "MH")
    _dimension(whole, (6, z[2]), (6, z[4]), "TW1")
    _dimension(whole, (0, z[4] + 3), (r[2], z[4] + 3), f"{geometry.PLATE_RADIUS:g}")
    _dimension(close, (r[1], z[2] + 1), (r[2], z[2] + 1), "MD    ")  # clear of the rim
    _dimension(close, (r[2], z[4] + 3.5), (r[3], z[4] + 3.5), "IW")
    _dimension(close, (r[3], z[4] + 1.2), (r[4], z[4] + 1.2), f"{geometry.LIP_DEPTH:g}")
    _dimension(close, (r[4], z[2] - 4), (r[5], z[2] - 4), "TW1 / 2")
    _dimension(close, (r[5] + 1, z[3]), (r[5] + 1, z[4]), f"{geometry.GAP_HEIGHT:g}")
    close.vlines(r[2:5], z[4], [z[4] + 3.5, z[4] + 3.5, z[4] + 1.2], colors="gray", linewidths=0.5)
    close.hlines([z[3], z[4]], [r[4], r[5]], r[5] + 2, colors="gray", linewidths=0.5)
    middle = (z[3] + z[4]) / 2
    close.annotate(
        "air gap", (r[2], middle), (r[1] - 6, middle), va="center", arrowprops={"arrowstyle": "->"}
    )
    return figure


def _dimension(axes: Axes, start: _Point, end: _Point, label: str) -> None:
    colour = "#0b57d0" if label[0].isalpha() else "black"
    ends = {"arrowstyle": "|-|,widthA=0.3,widthB=0.3", "shrinkA": 0, "shrinkB": 0, "color": colour}
    axes.annotate("", start, end, arrowprops=ends)
    upright = start[0] == end[0]
    axes.annotate(
        label,
        ((start[0] + end[0]) / 2, (start[1] + end[1]) / 2),
        (5, 0) if upright else (0, 4),
        textcoords="offset points",
        ha="left" if upright else "center",
        va="center" if upright else "bottom",
        color=colour,
    )
