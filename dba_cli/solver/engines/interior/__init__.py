"""The finishing phase for LPs and QPs: a proximal interior-point method that keeps the block structure."""
