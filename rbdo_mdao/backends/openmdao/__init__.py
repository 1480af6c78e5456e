"""An OpenMDAO component or group as the model.

These modules avoid `openmdao.api`, whose import would double the time that a worker takes to start.
"""
