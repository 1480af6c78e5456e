"""What makes a function or an OpenMDAO model look like one function of a flat vector."""
