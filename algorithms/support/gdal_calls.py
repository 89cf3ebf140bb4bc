"""Calls into GDAL that behave alike from 3.3 on, and whatever other plugins have set."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from osgeo import gdal


class QuietGdal:
    """GDAL prints or raises on a malformed CRS, depending on what other plugins have set."""

    def __enter__(self) -> None:
        gdal.PushErrorHandler("CPLQuietErrorHandler")

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> bool:
        gdal.PopErrorHandler()
        return failure is RuntimeError


@contextmanager
def gdal_options(options: Mapping[str, str]) -> Iterator[None]:
    """For this thread alone where GDAL's bindings offer that, which those of 3.3 do not."""
    get_option = getattr(gdal, "GetThreadLocalConfigOption", gdal.GetConfigOption)
    set_option = getattr(gdal, "SetThreadLocalConfigOption", gdal.SetConfigOption)
    before = {name: get_option(name, None) for name in options}
    try:
        for name, value in options.items():
            set_option(name, value)
        yield
    finally:
        for name, earlier in before.items():
            set_option(name, earlier)


def query_rows(dataset: Any, query: str) -> list[list[Any]] | None:
    """None if GDAL refuses the query."""
    result = dataset.ExecuteSQL(query)
    if result is None:
        return None
    try:
        return [[row.GetField(place) for place in range(row.GetFieldCount())] for row in result]
    finally:
        dataset.ReleaseResultSet(result)
