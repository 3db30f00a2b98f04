"""How scenarios are shared out: over vector lanes, threads and MPI ranks."""
