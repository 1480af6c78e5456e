"""The OpenMDAO reliability components and the swarm driver."""
