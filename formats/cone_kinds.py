"""The kinds of cone. They stand alone, so that the kernels can be compiled without SciPy."""

KINDS = ("soc", "rsoc", "psd", "exp", "pow")
SOC, ROTATED, PSD, EXP, POW = range(len(KINDS))  # Arrays hold a cone's kind as its place in KINDS.
