"""The collapsed sampler for the CPU, one chain at a time, in code that numba compiles."""
