# The conda-forge build, which scripts/setup uses where the DOLFINx wheel does not serve. See docs/install.md.
name: seamflow
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - c-compiler
  - fenics-dolfinx=0.11
  - libblas=*=*openblas  # BLIS, which may be chosen otherwise, starts no threads
  - mpich
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - cffi>=1.16
  - click>=8.2
  - h5py>=3.12
  - jinja2>=3.1
  - lazy-loader>=0.4
  - matplotlib-base>=3.9
  - numpy>=2.0.1
  - plotly>=6
  - pydantic>=2.10
  - python-gmsh>=4.15.2  # earlier builds may lack MED
  - rich>=14
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tifffile>=2024.8
  - tomli-w>=1
  - pip
  - pip:
      - baryrat>=2.1
variables:
  OMP_WAIT_POLICY: passive  # or the idle threads of BLAS spin on the cores that the spline kernels need
