"""A slow model that was not written for us: OpenAeroStruct's aerostructural wing, in 150 runs.

It needs the extra `wing`. The airliner, its mission and the tubular spar are those of Jasa, Hwang
and Martins (2018), on a coarse mesh. The scatter is our own choice.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

import rbdo_mdao as rb

FLIGHT = {
    "v": (248.136, "m/s"),
    "Mach_number": (0.84, None),
    "speed_of_sound": (295.4, "m/s"),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (9.80665 * 17e-6, "1/s"),
    "R": (11.165e6, "m"),
    "W0": (1.2e5, "kg"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}
# Where the geometry's outputs go in the flight point.
WIRING = {
    "coupled.wing.": ("local_stiff_transformed", "nodes", "mesh"),
    "wing_perf.": ("radius", "thickness", "nodes", "t_over_c"),
    "total_perf.wing_": ("cg_location", "structural_mass"),
}


def surface():
    shape = {"wing_type": "CRM", "num_y": 7, "num_x": 2, "symmetry": True, "num_twist_cp": 2}
    mesh, twist = generate_mesh(shape)
    plan = {"name": "wing", "mesh": mesh, "symmetry": True, "twist_cp": twist}
    air = {"S_ref_type": "wetted", "CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "c_max_t": 0.303}
    air |= {"t_over_c_cp": np.array([0.15]), "with_viscous": True, "with_wave": False}
    spar = {"fem_model_type": "tube", "thickness_cp": np.full(3, 0.1), "fem_origin": 0.35}
    spar |= {"E": 70e9, "G": 30e9, "yield": 500e6, "safety_factor": 2.5, "mrho": 3e3}
    spar |= {"wing_weight_ratio": 2.0, "exact_failure_constraint": False}
    relief = {"struct_weight_relief": False, "distributed_fuel_weight": False}
    return plan | air | spar | relief


class TrimmedWing(om.Group):
    """A solver finds the angle of attack at which lift equals weight.

    As an equality constraint, that would hold only at the mean load, and hide its scatter.
    """

    def setup(self):
        wing = surface()
        flight = self.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
        for name, (value, units) in FLIGHT.items():
            flight.add_output(name, value, units=units)
        self.add_subsystem("wing", AerostructGeometry(surface=wing))
        trim = self.add_subsystem("trim", om.Group(), promotes=["*"])
        trim.add_subsystem(
            "balance", om.BalanceComp("alpha", val=5.0, units="deg"), promotes=["alpha"]
        )
        point = AerostructPoint(surfaces=[wing])
        trim.add_subsystem("cruise", point, promotes_inputs=[*FLIGHT, "alpha"])
        trim.connect("cruise.L_equals_W", "balance.lhs:alpha")
        trim.nonlinear_solver = om.NewtonSolver(
            solve_subsystems=True, maxiter=20, atol=1e-6, rtol=1e-14
        )
        trim.linear_solver = om.DirectSolver()
        for place, names in WIRING.items():
            for name in names:
                self.connect(f"wing.{name}", f"cruise.{place}{name}")


study = rb.Study(TrimmedWing, name="wing")
study.add_design_var("wing.twist_cp", -5, 15, units="deg", indices=[0])
study.add_design_var("wing.thickness_cp", 0.01, 0.3, units="m", scatter=rb.Normal(cov=0.03))
study.add_random_param("load_factor", rb.Normal(mean=1, std=0.1))
study.add_objective("cruise.fuelburn", units="kg")
study.add_constraint("cruise.wing_perf.failure", upper=0, pf=1e-3, alias="stress")
study.add_output("alpha", units="deg")

if __name__ == "__main__":
    print(study.optimize(budget=150, out=rb.new_run_folder("wing")))
