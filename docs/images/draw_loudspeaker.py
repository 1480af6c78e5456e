"""Redraw the pictures of docs/loudspeaker.md."""

from pathlib import Path

import openmdao.api as om

from rbdo_magnetics import Loudspeaker
from rbdo_magnetics.loudspeaker.drawing import draw_dimensions
from rbdo_magnetics.loudspeaker.geometry import START

if __name__ == "__main__":
    problem = om.Problem(Loudspeaker(), reports=False).setup()
    problem.run_model()
    (flux,) = problem.model.field.draw_device().values()
    for name, figure in {"dimensions": draw_dimensions(START), "flux": flux}.items():
        figure.savefig(Path(__file__).with_name(f"loudspeaker-{name}.png"), dpi=90)
