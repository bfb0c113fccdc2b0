"""Opens a model's files, by the family that they belong to."""

import threading

from gpurdm._errors import InputError

from .base import Model, Recipe
from .cf import CfOcean
from .files import Files
from .roms import Roms
from .still import Still
from .wrf import Wrf

_UNSTRUCTURED = ("nv", "nele", "SCHISM_hgrid_face_nodes", "mesh2d_face_nodes", "element")
_opened: dict[str, Model] = {}
reading = threading.RLock()


def open_model(recipe: Recipe) -> Model:
    """A worker keeps the latest, for the next of its tasks."""
    if recipe.column:
        return Still(recipe)
    with reading:
        if recipe.token not in _opened:
            _opened.clear()
            files = Files(recipe.files, recipe.grid)
            _opened[recipe.token] = _family(files)(files, recipe)
        return _opened[recipe.token]


def _family(files: Files) -> type[Model]:
    dataset = files.first
    meshes = [
        each
        for each in dataset.variables.values()
        if "mesh_topology" in map(str, each.attrs.values())
    ]
    if meshes or any(name in dataset.variables or name in dataset.dims for name in _UNSTRUCTURED):
        raise InputError(
            f"{files.name} has an unstructured grid, which is not read. Interpolate its currents "
            "to a grid of longitude, latitude and depth."
        )
    if "west_east" in dataset.dims:
        return Wrf
    return Roms if {"xi_rho", "s_rho", "xi_u"} & set(dataset.dims) else CfOcean
