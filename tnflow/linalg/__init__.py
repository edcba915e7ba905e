"""Block-sparse tensors, contraction graphs and their plans, splitting, and Krylov solvers."""
