"""Opens and closes a model's NetCDF files."""

import threading
import weakref
from pathlib import Path
from typing import TYPE_CHECKING

from gpurdm._errors import InputError
from gpurdm._readers.files import file_kind

if TYPE_CHECKING:
    import xarray as xr

reading = threading.RLock()  # the NetCDF library serves one thread at a time
_opened: "weakref.WeakSet[LazyFile]" = weakref.WeakSet()


Inputs = tuple["Path | xr.Dataset", ...]  # a model's files, or Datasets in their place


class LazyFile:
    """A file that opens again by itself whenever it is read, or a caller's own Dataset."""

    def __init__(self, source: "Path | xr.Dataset") -> None:
        import xarray as xr

        self._store: xr.backends.NetCDF4DataStore | None = None
        if not isinstance(source, Path):
            self.dataset = source
            return
        if file_kind(source) != "netcdf":
            raise InputError(
                f"{source} is not a NetCDF file. Convert GRIB or other output to NetCDF."
            )
        try:
            self._store = xr.backends.NetCDF4DataStore.open(str(source))
            _opened.add(self)
            self.dataset = xr.open_dataset(self._store, decode_cf=False, cache=False)
        except (OSError, ValueError) as error:
            self.close()
            raise InputError(f"{source} cannot be read as NetCDF: {error}") from None

    def close(self) -> None:
        if self._store is not None:
            self._store.close()


def close_files() -> None:
    """Close every model file that this process has open."""
    with reading:
        for source in list(_opened):
            source.close()


def label(source: object) -> str:
    """Return the name of a file or a Dataset for a message."""
    return str(source) if isinstance(source, Path) else "the Dataset"
