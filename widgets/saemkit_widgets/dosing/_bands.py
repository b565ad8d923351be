"""The regimens' curves. If only their numbers change, the figure stays and is refilled."""

from typing import Any, NamedTuple

import saemkit as sk
from saemkit.doses._comparison import arms_of, setting_of
from saemkit.plots._doses import band_columns
from saemkit_widgets.controls._figure import Figure, packed

_LEVEL = 0.9


class Bands(NamedTuple):
    frame: tuple[Any, ...]  # All that the figure shows besides the curves.
    item: str  # Empty if the figure that is there will do.
    columns: dict[str, Any]


def bands_of(found: sk.DoseComparison, frame: tuple[Any, ...], error: bool, log: bool) -> Bands:
    """`frame` is that of the figure on show."""
    setting = setting_of(found)
    limits = setting.target and setting.target.levels
    own = tuple(arms_of(found)), found.between, error, log, setting.labels, limits
    if not setting.is_patient and frame == own:
        columns = band_columns(found, _LEVEL, error, log).values()
        return Bands(frame, "", {f"regimen {k}": x for k, x in enumerate(columns)})
    frame = () if setting.is_patient else own
    return Bands(frame, packed(sk.plots.regimens(found, _LEVEL, error=error, log_y=log)), {})


def show_bands(figure: Figure, bands: Bands) -> None:
    with figure.hold_sync():
        figure.fill(bands.columns)
        figure.item = bands.item or figure.item
