"""Stands in for a compiled solver: it reads a file, and writes six digits and no derivatives.

It gives the mass and the root stress of a steel cantilever 1 m long, and fails for a slender one.
"""

import sys

if __name__ == "__main__":
    with open(sys.argv[1]) as deck:
        width, depth, load = map(float, deck.read().split())
    if depth > 5 * width:
        sys.exit("The section is too slender for this theory.")
    with open(sys.argv[2], "w") as results:
        results.write(f"MASS   {7.85e-3 * width * depth:.5e}\n")
        results.write(f"STRESS {6e3 * load / (width * depth**2):.5e}\n")
