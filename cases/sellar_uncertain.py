"""An existing OpenMDAO group, unchanged: the two coupled disciplines of Sellar and others (1996).

Its deterministic optimum, 3.18339, lies on a constraint, so half of all parts fail there.
"""

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


class Sellar(om.Group):
    def setup(self):
        z = np.ones(2)
        cycle = self.add_subsystem("cycle", om.Group(), promotes=["*"])
        first = om.ExecComp("y1 = z[0]**2 + z[1] + x - coupling*y2", z=z)
        cycle.add_subsystem("first", first, promotes=["*"])
        cycle.add_subsystem("second", om.ExecComp("y2 = y1**0.5 + sum(z)", z=z), promotes=["*"])
        cycle.nonlinear_solver = om.NewtonSolver(solve_subsystems=False)
        cycle.linear_solver = om.DirectSolver()
        cost = om.ExecComp("cost = x**2 + z[1] + y1 + exp(-y2)", z=z)
        self.add_subsystem("objective", cost, promotes=["*"])
        self.set_input_defaults("x", 1.0)
        self.set_input_defaults("z", np.array([5.0, 2.0]))


study = rb.Study(Sellar, name="sellar")
study.add_design_var("x", lower=0, upper=10)
study.add_design_var("z", lower=[-10, 0], upper=10, scatter=rb.Normal(std=0.05))
study.add_random_param("coupling", rb.Normal(mean=0.2, std=0.01))
study.add_objective("cost")
study.add_constraint("y1", lower=3.16, pf=0.01)
study.add_constraint("y2", upper=24, pf=0.01)

if __name__ == "__main__":
    print(study.compare(["deterministic", "auto"], out=rb.new_run_folder("sellar")))
