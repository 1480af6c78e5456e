"""Problems as a finished OpenMDAO script has them."""

import numpy as np
import openmdao.api as om
from openmdao.test_suite.components.sellar_feature import SellarMDA
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

from tests.support.own_models import group


def problem_of(model, tol=1e-9, **options):
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=tol, disp=False, maxiter=500)
    return om.Problem(model, driver, reports=False, **options)


def section(**setup):
    """The least area w h with 6 k M / (w h^2) <= 250 and w >= 35, where k M = 3e6."""
    model = group(c=om.ExecComp(["area = w*h", "stress = 6*k*moment/(w*h**2)"], do_coloring=False))
    model.add_design_var("w", lower=10, upper=50)
    model.add_design_var("h", lower=10, upper=80)
    model.add_objective("area", ref=1000)
    model.add_constraint("stress", upper=250, ref=100)
    model.add_constraint("w", lower=35, alias="wide_enough")
    problem = problem_of(model).setup(**setup)
    for name, value in {"k": 1.5, "moment": 2e6, "w": 30, "h": 50}.items():
        problem.set_val(name, value)
    return problem


def section_height(moment=2e6):
    return np.sqrt(6 * 1.5 * moment / (35 * 250))


def sellar():
    """As in OpenMDAO's user guide, before `setup`."""
    problem = problem_of(SellarMDA())
    problem.model.add_design_var("x", lower=0, upper=10)
    problem.model.add_design_var("z", lower=0, upper=10)
    problem.model.add_objective("obj")
    problem.model.add_constraint("con1", upper=0)
    problem.model.add_constraint("con2", upper=0)
    problem.model.approx_totals()
    return problem


def beam():
    """OpenMDAO's example of a cantilever's thickness, whose group declares the optimization."""
    return problem_of(BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=10)).setup()


def wing():
    """A swept wing with a tubular spar in OpenAeroStruct: the least fuel in level flight."""
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
    from openaerostruct.meshing.mesh_generator import generate_mesh

    shape = {"num_y": 7, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 3}
    mesh, twist = generate_mesh(shape)
    surface = {
        "name": "wing",
        "symmetry": True,
        "S_ref_type": "wetted",
        "fem_model_type": "tube",
        "mesh": mesh,
        "twist_cp": twist,
        "thickness_cp": np.full(3, 0.1),
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.15]),
        "c_max_t": 0.303,
        "with_viscous": True,
        "with_wave": False,
        "fem_origin": 0.35,
        "E": 70e9,
        "G": 30e9,
        "yield": 500e6,
        "safety_factor": 2.5,
        "mrho": 3e3,
        "wing_weight_ratio": 2.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": False,
    }
    flight = {
        "v": (248.136, "m/s"),
        "alpha": (5.0, "deg"),
        "Mach_number": (0.84, None),
        "re": (1e6, "1/m"),
        "rho": (0.38, "kg/m**3"),
        "CT": (9.80665 * 17e-6, "1/s"),
        "R": (11.165e6, "m"),
        "W0": (1.2e5, "kg"),
        "speed_of_sound": (295.4, "m/s"),
        "load_factor": (1.0, None),
        "empty_cg": (np.zeros(3), "m"),
    }
    model = om.Group()
    given = model.add_subsystem("given", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in flight.items():
        given.add_output(name, value, units=units)
    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.add_subsystem("cruise", AerostructPoint(surfaces=[surface]), promotes_inputs=[*flight])
    for place, names in {
        "coupled.wing.": ("local_stiff_transformed", "nodes", "mesh"),
        "wing_perf.": ("radius", "thickness", "nodes", "t_over_c"),
        "total_perf.wing_": ("cg_location", "structural_mass"),
    }.items():
        for name in names:
            model.connect(f"wing.{name}", f"cruise.{place}{name}")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=100)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_constraint("cruise.wing_perf.failure", upper=0)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0)
    model.add_constraint("cruise.L_equals_W", equals=0)
    model.add_objective("cruise.fuelburn", scaler=1e-5)
    problem = problem_of(model).setup()
    problem.set_solver_print(-1)
    return problem
