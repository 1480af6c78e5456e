"""Accuracy, model points and wall time beside OpenTURNS: reliability analysis, then optimization.

Run it from the project's root: `python benchmarks/against_openturns.py`.
"""

import optimization
import reliability

if __name__ == "__main__":
    reliability.main([])
    print()
    optimization.main([])
