"""What a design problem may ask beyond the best means: tolerances, statistics and stock sizes."""
