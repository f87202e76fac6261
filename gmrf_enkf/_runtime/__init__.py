"""How work is run: compiling, threads, BLAS, memory limits, warnings, executors, progress, imports and pickling."""
