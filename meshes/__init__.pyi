from .builtin.catalogue import Geometry as Geometry
from .description import describe as describe
from .domain import Domain as Domain
from .domain import Group as Group
from .errors import MeshError as MeshError
from .refinement import refine as refine
from .sources import generate as generate
from .sources import read as read
