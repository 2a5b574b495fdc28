"""Raw samples to checked ones: stamps, units, geodesy and broken sensors."""
