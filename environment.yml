# conda env create -f environment.yml && conda activate dolfinx-mcc && make demo
# `make` adds the solvers and tools from constraints.txt, and leaves these packages as they are.
name: dolfinx-mcc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - c-compiler
  - make
  - pip
  - python-gmsh
  - pyvista>=0.47
