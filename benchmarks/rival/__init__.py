"""The rival: what a capable user writes for one case, in place of using the package.

It is for boxes only, runs in single precision on one core, and has no error control. Its cells and
steps were tuned against the answer. It imports NumPy alone, and SciPy for the FFT of large grids.
"""
