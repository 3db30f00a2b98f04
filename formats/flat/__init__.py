"""Models that hold all of their scenarios in one matrix: reading them, finding their blocks, and the way back."""
