"""The check that a design is a local optimum, which goes on downhill where it is not.

A design passes if it is feasible, and if tangent planes from designs near it show that no step
gains more than a small share of the objective. At a smooth optimum its own gradients show that, and
the check costs a point or two. At a kink, the bundle method gathers a plane for each mode.
"""
