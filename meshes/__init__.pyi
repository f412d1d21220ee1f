from .domain import Domain as Domain
from .domain import Group as Group
from .errors import MeshError as MeshError
