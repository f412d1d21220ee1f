"""Split the target into harmonics, solve for each, and put the results together."""

import logging
from dataclasses import replace

from meshes.domain import Domain
from problems.periodic_control.method import Harmonic, Method
from problems.periodic_control.operators import Operators
from problems.periodic_control.optimality import BlockDiagonal, Indefinite, SimpleIndefinite
from problems.periodic_control.reduced import Direct, Iterative
from problems.periodic_control.results import Results
from problems.periodic_control.settings import CaseSettings
from problems.periodic_control.spectrum import find_spectrum
from problems.periodic_control.target import Target
from problems.toolkit.case.context import Context
from problems.toolkit.case.memory import warn_if_too_large
from problems.toolkit.case.result import Result
from problems.toolkit.fem.domain import load_domain
from solvers.core.garbage import collect_garbage

METHODS: dict[str, type[Method]] = {
    "auto": Iterative,
    "presb": Iterative,
    "direct": Direct,
    "block_diagonal": BlockDiagonal,
    "indefinite": Indefinite,
    "simple_indefinite": SimpleIndefinite,
}

_logger = logging.getLogger(__name__)


def solve(settings: CaseSettings, context: Context) -> Result:
    """Solve a case. The solver's report is that of the longest linear solve, with the largest residual."""
    domain = load_domain(settings, context)
    _check_memory(settings, domain)
    with context.stage("assemble"):
        operators = Operators(domain, settings.degree, settings.equation == "stokes", context)
        target = Target(settings, operators, context)
        with context.stage("results"):
            results = Results(settings, operators, target, context)
        if spectrum := find_spectrum(settings, operators) if settings.period else None:
            omegas = [number * settings.frequency for number in spectrum.numbers]
            _logger.info("The target has %d harmonic(s), up to number %d.", len(omegas), spectrum.numbers[-1])
            loads = target.coefficients(omegas, spectrum.times)
        else:
            omegas, loads = [settings.frequency], [target.amplitude()]

    method = METHODS[settings.solver](operators, settings, context)
    harmonics: list[Harmonic] = []
    for omega in omegas:
        with context.stage("solve"):
            harmonics.append(method.solve(omega, loads.pop(0)))
            collect_garbage(domain.mesh.comm)

    with context.stage("results"):
        if spectrum:
            quantities, grid, curves = results.of_period(harmonics, spectrum.times)
            quantities["truncation_error"] = spectrum.truncation_error
            quantities["harmonics"] = list(spectrum.numbers)
            quantities["harmonic_iterations"] = [sum(r.iterations for r in h.reports) for h in harmonics]
        else:
            quantities, grid, curves = results.of_amplitude(harmonics[0])
    reports = [report for harmonic in harmonics for report in harmonic.reports]
    longest = max(reports, key=lambda report: report.iterations)
    return Result(
        unknowns=2 * operators.size,
        solver=replace(longest, residual=max(report.residual for report in reports)),
        quantities=quantities | {"linear_solves": len(reports)},
        grids={"solution": grid},
        curves=curves,
        boundaries=describe_boundaries(domain),
    )


def describe_boundaries(domain: Domain) -> dict[str, str]:
    return {group.label: "state = 0" for group in domain.boundaries}


def needed_bytes(settings: CaseSettings, domain: Domain) -> float:
    """An estimate of a solve's memory."""
    nodes = domain.mesh.topology.index_map(0).size_global * settings.degree**domain.dim
    unknowns = 2 * nodes * (domain.dim if settings.equation == "stokes" else 1)
    if METHODS[settings.solver].is_exact(settings):
        return 2000 * unknowns if domain.dim == 2 else 220 * unknowns ** (4 / 3)
    return 500 * domain.dim * unknowns


def _check_memory(settings: CaseSettings, domain: Domain) -> None:
    is_exact = METHODS[settings.solver].is_exact(settings)
    advice = {"remedy": "Use --solver auto with multilevel blocks."} if is_exact else {}
    warn_if_too_large(needed_bytes(settings, domain), domain.comm, **advice)
