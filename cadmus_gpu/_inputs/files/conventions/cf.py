"""Missing values and packing, by the attributes of the CF conventions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...source import Source
from ...views import Coding, Decoded
from .options import ReadOptions

#: What netCDF puts where nothing was written. Every value of a byte is a fair one.
NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def text_of(value: Any) -> str:
    value = next(iter(np.ravel(value).tolist()), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def helpers_of(attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """The variables that others name as their coordinates or bounds."""
    keys = "coordinates", "bounds", "grid_mapping"
    return {
        name for attrs in attributes for k in keys for name in text_of(attrs.get(k, "")).split()
    }


def decoded(
    source: Source,
    attrs: Mapping[str, Any],
    options: ReadOptions,
    likely_fill: Any = None,
    exact: bool = False,
) -> Source:
    """`likely_fill` is a guess at what is missing, for an array without `_FillValue`.

    As in netCDF4, an attribute is ignored if the stored type cannot hold it. A float may be rounded
    to fit, unless it must be `exact`.
    """
    stored = meant = source.dtype.newbyteorder("=")
    if stored.kind not in "iuf":
        return source
    flip = {("i", "true"): "u", ("u", "false"): "i"}
    if kind := flip.get((stored.kind, text_of(attrs.get("_Unsigned", "")).lower())):
        meant = np.dtype(f"{kind}{stored.itemsize}")

    def fitting(given: Any) -> list[Any] | None:
        if (given := np.ravel(given)).dtype.kind not in "biuf":
            return None
        for dtype in (stored, meant):
            with np.errstate(invalid="ignore", over="ignore"):
                cast = given.astype(dtype)
            if np.array_equal(cast, given, equal_nan=True) or (dtype.kind == "f" and not exact):
                return list(cast.view(meant))
        return None

    def values(name: str) -> list[Any]:
        if name not in attrs or options.missing is not None:
            return []
        if (found := fitting(attrs[name])) is None:
            source.guesses.append(
                f"The {name} of {source.name} is ignored, since it is not of the stored type, "
                f"{stored}. Name what is missing with --missing."
            )
        return found or []

    def factor(name: str) -> Any:
        given = next(iter(np.ravel(attrs.get(name, ()))), None)
        return np.float64(text_of(given)) if isinstance(given, str | bytes) else given

    fills, guessed = values("_FillValue"), []
    if not fills and likely_fill is not None and options.missing is None:
        guessed = fitting(stored.type(likely_fill)) or []
    valid = values("valid_range")
    if len(valid) != 2:
        valid = [next(iter(values(name)), None) for name in ("valid_min", "valid_max")]
    coding = Coding(
        scale=factor("scale_factor"),
        offset=factor("add_offset"),
        fills=fills + values("missing_value"),
        guessed_fills=guessed,
        valid=(valid[0], valid[1]),
        kind=meant.kind,
    )
    return Decoded(source, coding)
