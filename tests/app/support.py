"""Reading a run's files as ParaView does, and running the command line in this process."""

import io
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from app.cli import execute


def seamflow(*arguments):
    """Like ``run_app``, without the cost of a new process."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = execute([str(argument) for argument in arguments])
    return SimpleNamespace(returncode=code, stdout=out.getvalue(), stderr=err.getvalue())


def seamflow_on_each_rank(lines):
    """For ``on_ranks``: each rank's outcome of each command line."""
    return [MPI.COMM_WORLD.gather(seamflow(*line)) for line in lines]


def contents(folder):
    """Every file below a folder, hidden ones too, with its bytes."""
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def read_grid(path, time=None):
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.Update() if time is None else reader.UpdateTimeStep(time)
    grid = reader.GetOutputDataObject(0)
    assert grid.GetClassName() == "vtkUnstructuredGrid"
    return grid


def arrays(data):
    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}


def measure(grid):
    """The area or volume, as ParaView's Integrate Variables finds it."""
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    sums = arrays(integrator.GetOutput().GetCellData())
    return sums.get("Volume", sums.get("Area"))[0]


def inside_cells(grid, reference_point=(0.21, 0.33, 0.17)):
    """A point in each cell, as columns, and every array's value there by VTK's own shape functions."""
    at_points = arrays(grid.GetPointData())
    x, values = [], {name: [] for name in at_points}
    for index in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(index)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        point, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), reference_point, point, weights)
        x.append(point)
        for name, array in at_points.items():
            values[name].append(np.array(weights) @ array[nodes])
    return np.array(x).T, {name: np.array(rows) for name, rows in values.items()} | arrays(grid.GetCellData())
