"""P and K: LMIs, Riccati equations and spectra."""
