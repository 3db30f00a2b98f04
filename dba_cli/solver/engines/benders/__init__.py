"""The L-shaped method, and the recourse oracle that it rests on."""
