"""Example data. CREDITS.md in this folder gives their sources and licences."""

from pathlib import Path as _Path

from saemkit.data._dataset import Dataset as _Dataset
from saemkit.data.reading._read import read_data as _read_data

__all__ = [
    "aflibercept",
    "control_stream",
    "crossover",
    "hiv",
    "hydroxyurea",
    "oxboys",
    "phenobarbital",
    "seizures",
    "theophylline",
    "toxicity",
]
_FOLDER = _Path(__file__).parent


def theophylline() -> _Dataset:
    """Serum concentrations of 12 subjects after one oral dose, as the saemix guide uses them.

    Examples:
        >>> len(sk.datasets.theophylline().observations)
        120
    """
    units = {"Time": "h", "Concentration": "mg/L", "Dose": "mg", "Weight": "kg"}
    return _read_data(_FOLDER / "theophylline.csv", units=units)


def phenobarbital() -> _Dataset:
    """Serum concentrations of 59 newborn infants during repeated intravenous doses.

    Examples:
        >>> len(sk.datasets.phenobarbital().observations)
        155
    """
    units = {"TIME": "h", "AMT": "mg", "DV": "mg/L", "WT": "kg"}
    return _read_data(_FOLDER / "phenobarbital.csv", units=units)


def control_stream() -> _Path:
    """The path of a NONMEM control stream for the phenobarbital data. It has no results.

    Examples:
        >>> sk.datasets.control_stream().name
        'phenobarbital.mod'
    """
    return _FOLDER / "phenobarbital.mod"


def oxboys() -> _Dataset:
    """Heights of 26 boys from Oxford, against age centred and scaled.

    Examples:
        >>> len(sk.datasets.oxboys().subjects)
        26
    """
    return _read_data(_FOLDER / "oxboys.csv", time="age", dv="height", units={"height": "cm"})


def hydroxyurea() -> _Dataset:
    """Simulated: an oral dose with saturable elimination, after Donnet and Samson (2007).

    Examples:
        >>> len(sk.datasets.hydroxyurea().subjects)
        20
    """
    return _read_data(_FOLDER / "hydroxyurea-simulated.csv", units={"TIME": "h"})


def aflibercept() -> _Dataset:
    """Simulated: an infusion into two compartments, after Thai et al. (2014).

    Examples:
        >>> len(sk.datasets.aflibercept().subjects)
        30
    """
    return _read_data(
        _FOLDER / "aflibercept-simulated.csv", units={"TIME": "h", "AMT": "mg", "DV": "mg/L"}
    )


def crossover() -> _Dataset:
    """Simulated: two treatments that do not differ, after Panhard and Samson (2009).

    Examples:
        >>> len(sk.datasets.crossover().subjects)
        24
    """
    return _read_data(_FOLDER / "crossover-simulated.csv", units={"TIME": "h", "DV": "mg/L"})


def hiv() -> _Dataset:
    """Simulated: censored viral loads, after Samson, Lavielle and Mentré (2006).

    Examples:
        >>> len(sk.datasets.hiv().subjects)
        40
    """
    return _read_data(
        _FOLDER / "hiv-simulated.csv", units={"TIME": "days", "DV": "log10 copies/mL"}
    )


def seizures() -> _Dataset:
    """Simulated: the seizures of 120 patients in each month, at baseline and on one of three doses.

    Examples:
        >>> len(sk.datasets.seizures().observations)
        600
    """
    return _read_data(_FOLDER / "seizures-simulated.csv", units={"TIME": "months", "DOSE": "mg"})


def toxicity() -> _Dataset:
    """Simulated: concentrations of a drug given every three weeks, and the time to a side effect.

    Examples:
        >>> len(sk.datasets.toxicity().subjects)
        150
    """
    units = {"TIME": "days", "AMT": "mg", "DOSE": "mg", "DVID=cp": "mg/L"}
    return _read_data(_FOLDER / "toxicity-simulated.csv", units=units)
