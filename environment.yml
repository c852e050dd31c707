# What Firedrake stands on. scripts/build_on_conda.sh builds Firedrake itself on top of this.
name: tumor-firedrake
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - petsc=3.26.0=real_*
  - petsc4py=3.26.0
  - openmpi
  - mpi4py
  - numpy
  - scipy
  # Firedrake compiles its kernels while it runs, so the compilers stay. libsupermesh is Fortran.
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - ninja
  - pkg-config
  - cython
  - pip
  - setuptools
  - wheel
