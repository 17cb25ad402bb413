"""What each built-in study adds to its report: `conclusions(results)` and, if it has any, `blocks(results)`.

Any method may have been left out of a run, so each part is drawn only if its results are there.
"""

SECTIONS = (
    *("prevalence", "initialization", "network", "multinomial", "varying_beta", "rate_tracking", "sensors"),
    *("calibration", "regimes", "audit"),
)
