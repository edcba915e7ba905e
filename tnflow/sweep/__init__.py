"""What DMRG and TDVP share: the moving frame, effective Hamiltonians, bond expansion and residuals."""
