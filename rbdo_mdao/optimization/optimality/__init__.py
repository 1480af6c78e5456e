"""The check that a design is a local optimum, which goes on downhill where it is not.

A design passes if it is feasible, and if tangent planes from designs near it show that no step
gains more than a small share of the objective. What a driver reports plays no part. At a smooth
optimum its own gradients show that, and the check costs a point or two. At a kink, the bundle
method gathers a plane for each mode. In noise a design passes once many steps and a probe along
each variable have failed, and is then as good as the noise allows.

The check is local. Another basin may hold a better design, and so may the far end of a valley whose
slope is too faint to count.
"""
