"""An OpenMDAO model: three steps under one load, with their stresses gathered by `om.KSComp`."""

import numpy as np
import openmdao.api as om
from matplotlib.figure import Figure

import rbdo_mdao as rb


class Bar(om.Group):
    def setup(self):
        steps = om.ExecComp(
            ["stress = load * moment / h**2", "volume = sum(h)"],
            moment=np.array([25.0, 16.0, 9.0]),
            h=np.ones(3),
            stress=np.ones(3),
        )
        self.add_subsystem("steps", steps, promotes=["*"])
        self.add_subsystem("ks", om.KSComp(width=3, upper=100.0))
        self.connect("stress", "ks.g")

    def draw_device(self):
        figure = Figure(figsize=(0.4, 0.2))
        figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[]).bar(range(3), self.get_val("h"))
        return {"Steps": figure}


study = rb.Study(Bar)
study.add_design_var("h", 0.2, 1.0, start=[0.65, 0.52, 0.39])
study.add_random_param("load", rb.Normal(mean=1, std=0.1))
study.add_objective("volume")
study.add_constraint("ks.KS", upper=0, pf=0.01)
