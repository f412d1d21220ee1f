"""The case keys that every problem shares."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from meshes.builtin.catalogue import Geometry, check_cells
from meshes.names import fold

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Table(BaseModel):
    """A table of a case file: frozen, and with no keys but those declared."""

    model_config = ConfigDict(frozen=True, extra="forbid")


def _condition(value: Any) -> float | str:
    from problems.toolkit.case.expressions import validate  # it loads NumPy, which --help must not

    if not isinstance(value, int | float | str) or isinstance(value, bool):
        raise ValueError('give a condition in quotes, such as "x < 1e-9"')
    return validate(value)


class Placed(Table):
    """The table of a region, a boundary or a membrane, which may choose its own cells or facets."""

    where: Annotated[float | str, BeforeValidator(_condition)] | None = Field(
        default=None, description="Makes the group from the cells or facets whose midpoint satisfies this."
    )

    def agrees(self, other: "Placed") -> bool:
        """Whether two tables give the same data, wherever they give them."""
        return self.model_dump(exclude={"where"}) == other.model_dump(exclude={"where"})

    def displaces(self, other: "Placed") -> bool:
        """Whether what ``where`` chooses leaves the group of the mesh that has the table ``other``."""
        return True


class Overlay(Placed):
    """A region whose table gives only some values. Where it overlaps another, it keeps that one's others."""

    def displaces(self, other: Placed) -> bool:
        return other.model_fields_set <= self.model_fields_set


class Data(Table):
    """Values over space, which expressions use by the table's name."""

    file: Path | None = Field(None, description="Voxels (.npy, .tif), points (.csv) or a mesh with fields.")
    field: str | None = Field(None, description="A cell or point field of the mesh file, or of 'file'.")
    column: str | None = Field(None, description="The column of values, if the points have several.")
    component: Annotated[int, Field(ge=0)] | None = Field(
        None, description="One entry, from 0, of a vector or tensor."
    )
    extent: tuple[tuple[Number, Number], ...] | None = Field(
        None, description="The range of each scaled coordinate that voxels or points fill."
    )
    scale: Annotated[float, Field(ge=1e-15, le=1e15)] | None = Field(
        None, description="Factor on the file's coordinates. Default: 1 for points, the case's for a mesh."
    )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.file is None and self.field is None:
            raise ValueError("data need a 'file', or a 'field' of the mesh file")
        if any(low >= high for low, high in self.extent or ()):
            raise ValueError("'extent' is [[x from, x to], [y from, y to]], and each range must ascend")
        return self


class Line(Table):
    """A straight line along which the fields are written and plotted."""

    start: tuple[Number, ...] = Field(min_length=2, max_length=3, description="First point.")
    end: tuple[Number, ...] = Field(min_length=2, max_length=3, description="Last point.")
    points: int = Field(200, ge=2, le=100_000, description="Number of equally spaced points.")

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if len(self.start) != len(self.end):
            raise ValueError("'start' and 'end' need the same number of coordinates")
        if self.start == self.end:
            raise ValueError("'start' and 'end' are the same point. Move one, or use a probe")
        return self


class Settings(Table):
    """A validated case. Each problem derives its ``CaseSettings`` from this.

    The keys named in ``flags`` are also command-line flags, with the field's description as their help.
    Expressions may use those in ``expression_keys`` by name, so no parameter may have such a name.
    """

    flags: ClassVar[tuple[str, ...]] = (
        "mesh", "dim", "n", "refine", "degree", "solver", "rtol", "max_iterations", "petsc",
    )  # fmt: skip
    expression_keys: ClassVar[tuple[str, ...]] = ()
    petsc_names: ClassVar[dict[str, str]] = {"ksp_rtol": "rtol", "ksp_max_it": "max_iterations"}
    """The PETSc options that are other names for keys."""

    format: Literal[1] = Field(1, description="Version of the case file format.")
    description: str = Field("", description="One line on the case, shown by 'cases'.")
    mesh: Path | None = Field(None, description="Mesh file, such as .msh, .geo, .xdmf, .med or .step.")
    facets: Path | None = Field(None, description="A second file, with the tags of the mesh's facets.")
    region_field: str | None = Field(None, description="The cell field of the mesh that holds the regions.")
    mesh_size: Positive | None = Field(None, description="Cell size for a STEP or BREP file, before 'scale'.")
    geometry: str | None = Field(None, description="Built-in geometry, in place of a mesh file.")
    size: tuple[Positive, ...] | None = Field(None, description="Side lengths of a built-in geometry.")
    dim: Annotated[int, Field(ge=2, le=3)] | None = Field(None, description="Dimension: 2 or 3.")
    n: Annotated[int, Field(ge=1)] | None = Field(None, description="Cells per unit length.")
    structured: bool = Field(False, description="Use a uniform grid in place of gmsh's.")
    scale: float = Field(1.0, ge=1e-15, le=1e15, description="Factor on the mesh coordinates.")
    refine: int = Field(0, ge=0, description="Number of uniform refinements.")
    degree: int = Field(1, ge=1, description="Polynomial degree.")
    solver: str = Field("auto", description="Solver.")
    rtol: float = Field(1e-8, gt=0, lt=1, description="Relative tolerance.")
    max_iterations: int = Field(1000, ge=1, description="Most iterations of a linear solve.")
    petsc: str = Field("", description="PETSc options, as on a PETSc command line.")
    parameters: dict[str, Number] = Field({}, description="Named numbers for use in expressions.")
    data: dict[str, Data] = Field({}, description="Named values over space, for use in expressions.")
    probes: dict[str, tuple[Number, ...]] = Field({}, description="Named points at which to report values.")
    lines: dict[str, Line] = Field({}, description="Named lines along which to write and plot the fields.")

    @property
    def constants(self) -> dict[str, float]:
        """The numbers that expressions may use: the parameters, and the ``expression_keys`` with one."""
        own = {key: getattr(self, key) for key in self.expression_keys}
        return self.parameters | {key: value for key, value in own.items() if isinstance(value, int | float)}

    @classmethod
    def override(cls, case: dict[str, Any], key: str, value: Any) -> None:
        """Apply a flag to a case as read from its file, so that the flag wins."""
        if key == "mesh":
            for of_other_mesh in ("geometry", "size", "dim", "n", "structured", "facets"):
                case.pop(of_other_mesh, None)
        case[key] = value

    def built_in_geometry(self) -> Geometry | None:
        """The built-in geometry with its defaults filled in, or None if the case names none."""
        if self.geometry is None:
            return None
        return Geometry.named(
            self.geometry, dim=self.dim, n=self.n, size=self.size, structured=self.structured
        )

    @field_validator("parameters")
    @classmethod
    def _usable_in_expressions(cls, parameters: dict[str, float]) -> dict[str, float]:
        from problems.toolkit.case.expressions import (
            check_parameter_name,  # it loads NumPy, which --help must not
        )

        for name in parameters:
            check_parameter_name(name)
            if name in cls.expression_keys:
                raise ValueError(
                    f"a parameter '{name}' would hide the case's key of that name, which expressions may "
                    f"use. Rename it, or set '{name}' itself"
                )
        return parameters

    @field_validator("lines")
    @classmethod
    def _usable_as_file_names(cls, lines: dict[str, Line]) -> dict[str, Line]:
        seen: dict[str, str] = {}
        for name in lines:
            if not re.fullmatch(r"\w[\w .,=+()\u0300-\u036f-]{0,59}", name):
                raise ValueError(
                    f"the name '{name}' cannot be that of a file. Use up to 60 letters, digits, spaces, "
                    "and _ . , = + - ( ) after the first"
                )
            if (other := seen.setdefault(fold(name), name)) != name:
                raise ValueError(f"'{other}' and '{name}' would share a file on some systems. Rename one")
        return lines

    @model_validator(mode="after")
    def _one_source_of_cells(self) -> Self:
        if self.mesh is not None:
            for key in ("geometry", "size", "n", "structured"):
                if getattr(self, key):
                    raise ValueError(
                        f"'{key}' applies to built-in geometries, not to a mesh file. "
                        "Remove it; 'refine' makes a mesh file finer"
                    )
        for key in ("facets", "region_field", "mesh_size") if self.mesh is None else ():
            if getattr(self, key) is not None:
                raise ValueError(f"'{key}' goes with a file given as 'mesh'. Remove it, or move it there")
        return self

    @model_validator(mode="after")
    def _data_have_names_of_their_own(self) -> Self:
        for name in self.data:
            from problems.toolkit.case.expressions import check_parameter_name

            check_parameter_name(name, "data")
            if name in self.parameters or name in self.expression_keys:
                raise ValueError(
                    f"in expressions, '{name}' already means a parameter or a key. Rename data.{name}"
                )
        return self

    @model_validator(mode="after")
    def _within_size_limits(self) -> Self:
        self._check_size()
        return self

    def _check_size(self) -> None:
        if geometry := self.built_in_geometry():
            geometry.check_size(self.refine)
        elif self.n:
            Geometry.named("box", dim=self.dim, n=self.n).check_size(self.refine)
        else:
            check_cells(1, self.dim or 2, self.refine)
