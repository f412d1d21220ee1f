"""The domain that a case asks for."""

from meshes.domain import Domain
from meshes.sources import generate
from problems.context import Context
from problems.errors import CaseError
from problems.settings import Settings


def load_domain(settings: Settings, context: Context) -> Domain:
    """Read or generate the case's mesh, scale it and refine it. Collective."""
    with context.stage("mesh"):
        geometry = settings.built_in_geometry()
        if geometry is None:
            raise CaseError("The case has no mesh. Give a file as 'mesh', or a built-in 'geometry'.")
        return generate(context.comm, geometry, scale=settings.scale)
