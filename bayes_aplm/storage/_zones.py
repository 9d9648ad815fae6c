"""Time zones as JSON data that mean the same on another machine."""

import datetime
import re
from typing import Any

import pandas as pd

from bayes_aplm.core._notes import Note, announce


def dateutil_name(text: str) -> str | None:
    """pandas's name for a dateutil zone, from the zone's repr, which holds a local path."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo[/\\]+)?([\w/+-]+)'\)", text)
    return found and f"dateutil/{found[1]}"


def encode_zone(zone: Any) -> dict[str, Any]:
    """A zone's name in the tz database, or its fixed offset."""
    names = dateutil_name(repr(zone)), getattr(zone, "key", None), getattr(zone, "zone", None)
    if name := next(filter(None, names), None):
        return {"name": name}
    if (offset := zone.utcoffset(None)) is not None:
        return {"seconds": offset.total_seconds(), "label": zone.tzname(None)}
    finding = f"The time zone {zone!r} has no portable name, so times are saved in UTC."
    announce([Note("zone_saved_as_utc", finding)])
    return {"name": "UTC"}


def in_zone(times: pd.DatetimeIndex, zone: dict[str, Any]) -> pd.DatetimeIndex:
    """The same instants in a zone that `encode_zone` described."""
    if "seconds" in zone:
        plain = datetime.timezone(offset := datetime.timedelta(seconds=zone["seconds"]))
        named = zone["label"] not in (None, plain.tzname(None))
        return times.tz_convert(datetime.timezone(offset, zone["label"]) if named else plain)
    try:
        if (moved := times.tz_convert(zone["name"])).tz is not None:
            return moved
    except (KeyError, TypeError, ValueError):
        pass
    finding = f"This machine lacks the time zone {zone['name']!r}; times are in UTC."
    announce([Note("zone_read_as_utc", finding)])
    return times
