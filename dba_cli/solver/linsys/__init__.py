"""Ways to solve M ȳ = h (paper, section 5.4) and (AA* + J) y = h."""
