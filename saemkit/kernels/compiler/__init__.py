"""How numba compiles the kernels, and where the machine code is kept."""
