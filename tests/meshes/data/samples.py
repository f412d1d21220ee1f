"""A mesh file with fields, written by VTK."""

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from tests.meshes.formats.writers import write_with_vtk


def write_lattice(path, size, cell_data, at_points=None, **settings):
    """A box of pixels or voxels with arrays indexed [x, y, z, component], and functions of its points."""
    shape = next(iter(cell_data.values())).shape[: len(size)]
    image = vtkImageData()
    image.SetDimensions(*[*np.add(shape, 1), 1][:3])
    image.SetSpacing(*[*np.divide(size, shape), 1][:3])
    x = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])
    for owner, arrays in (
        (image.GetCellData(), {k: v.reshape(np.prod(shape), -1, order="F") for k, v in cell_data.items()}),
        (image.GetPointData(), {name: function(x) for name, function in (at_points or {}).items()}),
    ):
        for name, values in arrays.items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            owner.AddArray(array)
    cells = vtkAppendFilter()
    cells.AddInputData(image)
    cells.SetOutputPointsPrecision(1)  # double
    cells.Update()
    return write_with_vtk(cells.GetOutput(), path, **settings)
