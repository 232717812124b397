"""How far a point is from the minimum, by a duality gap in float64."""
