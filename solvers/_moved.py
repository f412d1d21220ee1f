"""The paths that modules had in version 0.1.0, which still import."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each package, and its modules that stood at the top of its root package: "name" or "old:new".
_ROOMS = {
    "solvers.core": "errors report options preconditioner garbage noise petsc_build code_cache native",
    "solvers.matrices": "sparse stacking edges symmetric_matrix element_matrices",
    "solvers.drivers": "krylov weighted_gmres error_control:weighted_gmres direct repeated_solves:direct "
    "newton anderson",
    "solvers.smoothers": "gauss_seidel block_gauss_seidel point_smoother:gauss_seidel twice:richardson",
    "solvers.saddle": "block_diagonal block_factorisation convection_diffusion laplacian_correction",
    "solvers.papers.rational_approximation": "fractional rational",
    "solvers.papers.soras": "schwarz overlap partition robin_problems interface_responses",
    "solvers.papers.element_schur": "element_schur:complements element_schur_bounds:bounds",
    "solvers.papers.periodic_control": "presb presb_stokes square_block shifted_multigrid",
    "problems.toolkit.case": "settings expressions errors petsc_options context result memory fallback",
    "problems.toolkit.fem": "domain groups facets symbolic compilation assembly integrals probes",
    "problems.darcy_stokes.terms": "darcy_stokes.forms:viscosity",
    "problems.darcy_stokes.device": "darcy_stokes.medium:medium darcy_stokes.conditions:conditions "
    "darcy_stokes.restraint:restraint",
    "problems.darcy_stokes.solving": "darcy_stokes.accuracy:accuracy darcy_stokes.recipes:recipes "
    "darcy_stokes.interface_norm:interface_norm darcy_stokes.multilevel:multilevel",
    "problems.flow": "flow.level:hydrostatics",
    "meshes.builtin": "catalogue grids",
    "meshes.formats": "files",
    "meshes.formats.fenics": "xdmf_files",
    "meshes.formats.via_gmsh": "gmsh_files gmsh_worker",
    "meshes.preparation": "elements simplices incidence tidy checks",
    "solvers.elements": "surface_laplacian flux_correction nodal nodal.assembly nodal.basis nodal.element "
    "nodal.numbering nodal.sweep_order",
    "solvers.multilevel": "aggregation pairwise_multigrid edge_multigrid multigrid "
    "auxiliary_space componentwise",
    "solvers.papers.hyper_power": "hyper_power:update kronecker fast_diagonalisation mode_product "
    "matrix_free threads",
}
MOVED = {
    f"{room.split('.')[0]}.{name.split(':')[0]}": f"{room}.{name.split(':')[-1]}"
    for room, names in _ROOMS.items()
    for name in names.split()
}


class _OldPaths(Loader):
    """Gives the module itself for its old path, so that its classes and its state exist once."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


sys.meta_path.insert(0, _OldPaths())  # first, or a moved package's modules would be found and run again
