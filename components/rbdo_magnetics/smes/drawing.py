"""Pictures of an SMES design: its cross-section and its stray field."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rbdo_magnetics.smes.interface import STRAY_DISTANCE, STRAY_POINTS
from rbdo_magnetics.smes.kernel import flux_density

_COILS = ((1, "inner", "#d62728"), (2, "outer", "#111111"))
_MILLITESLA = 1e3


def draw_smes(design: Mapping[str, float]) -> dict[str, Figure]:
    """Figures by title, for the eight inputs of `SMES` in m and A/mm**2."""
    return {
        "Cross-section of the windings": _cross_section(design),
        "Stray field": _stray_field(design),
    }


def _cross_section(design: Mapping[str, float]) -> Figure:
    reach = 1.25 * max(design[f"R{i}"] + design[f"D{i}"] / 2 for i in (1, 2))
    height = max(0.6 * design["H1"], 0.6 * design["H2"], 0.4 * reach)
    r, z = np.meshgrid(np.linspace(0, reach, 201), np.linspace(-height, height, 201))

    figure = Figure(figsize=(6, 5.6), layout="compressed")
    axes = figure.subplots()
    shading = axes.contourf(r, z, flux_density(design, r, z), levels=14, cmap="GnBu")
    figure.colorbar(shading, label="|B| (T)")
    for i, name, colour in _COILS:
        radius, thickness, tall, current = (design[f"{letter}{i}"] for letter in "RDHJ")
        label = f"{name}: R {radius:.3f} m, D {thickness:.3f} m, H {tall:.3f} m, "
        label += f"J {current:+.4g} A/mm²"
        corner = (radius - thickness / 2, -tall / 2)
        axes.add_patch(
            Rectangle(corner, thickness, tall, fill=False, color=colour, lw=1.5, label=label)
        )
    axes.set(xlabel="r (m)", ylabel="z (m)", aspect="equal")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _stray_field(design: Mapping[str, float]) -> Figure:
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for along, axes in enumerate(panels):
        line = np.full((201, 2), STRAY_DISTANCE)
        line[:, along] = np.linspace(0, STRAY_DISTANCE, len(line))
        points = STRAY_POINTS[STRAY_POINTS[:, 1 - along] == STRAY_DISTANCE]
        for places, style, label in ((line, "C0-", None), (points, "C0o", "stray points")):
            sizes = _MILLITESLA * flux_density(design, *places.T)
            axes.plot(places[:, along], sizes, style, markersize=4, label=label)
        axes.set_xlabel(f"{'rz'[along]} (m), along {'zr'[along]} = {STRAY_DISTANCE:g} m")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("|B| (mT)")
    panels[0].set_ylim(bottom=0)
    panels[1].legend(frameon=False)
    return figure
