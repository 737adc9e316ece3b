"""Numbers as people write them."""

import math


def with_error(value: float, error: float) -> str:
    """A value with two digits of its error in brackets: 0.4118(11), or 5200(2100)."""
    if error == 0:
        return f"{value:.6g}"
    if not (math.isfinite(error) and error > 0):
        return f"{value:.6g}({'undetermined' if error == math.inf else '?'})"
    places = 1 - math.floor(math.log10(float(f"{error:.1e}")))
    if places > 12 or places < -5:
        power = math.floor(math.log10(max(abs(value), error)))
        return (
            f"{with_error(value / 10.0**power, error / 10.0**power)}e{power}"
            if power
            else f"{value:.15g}({error:.1e})"
        )
    if places <= 0:
        return f"{round(value, places) + 0.0:.0f}({round(error, places):.0f})"
    digits = f"{error:.1f}" if places == 1 else f"{error * 10**places:.0f}"
    return f"{value:.{places}f}({digits})"
