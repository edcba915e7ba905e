"""TDVP, DMRG and TEBD, and the settings of each."""
