"""The names of estimates."""


def variance_name(parameter: str) -> str:
    return f"omega2({parameter})"


def effect_name(parameter: str) -> str:
    return f"eta({parameter})"


def covariance_name(first: str, second: str) -> str:
    return f"cov({first},{second})"


def sorted_name(name: str) -> str:
    """The same for a covariance, whichever of its parameters comes first."""
    return covariance_name(*sorted(pair)) if len(pair := _pair_in(name)) == 2 else name


def _pair_in(name: str) -> list[str]:
    return name[4:-1].split(",") if name.startswith("cov(") and name.endswith(")") else []


def coefficient_name(parameter: str, covariate: str, level: str | None = None) -> str:
    return f"beta({parameter},{covariate}{'' if level is None else '=' + level})"


def level_in(name: str, parameter: str, covariate: str) -> str | None:
    """The level, if `name` is that of a coefficient of this categorical covariate."""
    prefix = coefficient_name(parameter, covariate, "")[:-1]
    return name[len(prefix) : -1] if name.startswith(prefix) and name.endswith(")") else None
