"""CuPy and hand-written kernels. Nothing here imports CuPy until a GPU is asked for."""
