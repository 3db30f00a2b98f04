"""The problem as engines and checks see it, and the measures of a point."""
