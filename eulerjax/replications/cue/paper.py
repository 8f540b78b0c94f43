"""The designs and the printed numbers of Hansen, Heaton and Yaron (1994)."""

from typing import NamedTuple

REPS = 500
ESTIMATORS = ("CUE", "iterated", "two-step")
LENGTH = {"annual": 100, "monthly": 400}
VAR_LAGS = {"annual": 4, "monthly": 12}
QUANTILES = {"10%": 0.1, "median": 0.5, "90%": 0.9}
RUNAWAY = 100.0  # Truncated means leave out estimates beyond this.


class Design(NamedTuple):
    calibration: str
    preferences: str
    moments: str


SEPARABLE = {
    "6.1A": Design("annual", "TS1", "M1"),
    "6.1B": Design("annual", "TS1", "M2"),
    "6.1C": Design("annual", "TS1", "M3"),
    "6.1D": Design("annual", "TS1", "M4"),
    "6.1E": Design("annual", "TS2", "M3"),
    "6.1F": Design("annual", "TS2", "M4"),
    "6.2A": Design("monthly", "TS1", "M2"),
    "6.2B": Design("monthly", "TS1", "M3"),
}
NONSEPARABLE = {
    "6.3A": Design("annual", "TNS1", "M3"),
    "6.3B": Design("annual", "TS1", "M3"),
    "6.3C": Design("annual", "TNS2", "M3"),
    "6.3D": Design("annual", "TNS3", "M3"),
    "6.4A": Design("monthly", "TNS1", "M2"),
    "6.4B": Design("monthly", "TS1", "M2"),
    "6.4C": Design("monthly", "TNS2", "M2"),
    "6.4D": Design("monthly", "TNS1", "M3"),
    "6.4E": Design("monthly", "TS1", "M3"),
    "6.4F": Design("monthly", "TNS2", "M3"),
}
# Whether the data are time averages, and the true gamma.
LOGNORMAL = {"5.1A": (False, 4.55), "5.1B": (True, 4.99)}

# The 10%, 50% and 90% quantiles, the mean and the truncated mean: of gamma by each of ESTIMATORS, or in
# Tables 6.3 and 6.4 of gamma and of theta by CUE.
PRINTED = {
    "5.1A": ((-3.67, 3.72, 18.75, 7171.17, 4.47), (-0.23, 1.64, 4.00, 1.81, 1.81),
             (-0.20, 1.73, 4.33, 2.06, 2.06)),
    "5.1B": ((-10.48, 3.48, 11.52, -518.14, 3.18), (-0.29, 1.75, 4.22, 1.88, 1.88),
             (-0.66, 1.74, 4.85, 2.04, 2.04)),
    "6.1A": ((-5.81, 1.50, 7.80, 0.98, 1.25), (-1.91, 1.54, 4.61, 1.58, 1.58),
             (-1.83, 1.58, 4.59, 1.53, 1.53)),
    "6.1B": ((0.61, 1.15, 5.76, 1.90, 1.90), (0.13, 0.70, 1.60, 0.85, 0.85),
             (-1.25, 0.78, 4.09, 1.08, 1.08)),
    "6.1C": ((0.61, 1.17, 4.10, 1.36, 1.53), (-1.35, 1.10, 3.51, 1.35, 1.35),
             (-2.71, 1.25, 5.59, 1.35, 1.35)),
    "6.1D": ((-0.15, 1.03, 7.12, 2.84, 2.13), (-1.01, 0.35, 4.21, 0.78, 0.78),
             (-2.73, 0.59, 5.50, 0.90, 0.90)),
    "6.1E": ((8.96, 14.14, 22.68, 6.29, 14.80), (9.01, 13.10, 19.40, 13.68, 13.68),
             (9.85, 13.43, 19.54, 14.10, 14.10)),
    "6.1F": ((4.47, 14.34, 23.68, 16.94, 14.78), (2.81, 10.98, 18.42, 10.81, 10.81),
             (6.78, 12.06, 18.97, 12.51, 12.50)),
    "6.2A": ((1.02, 1.28, 1.85, 1.37, 1.37), (0.96, 1.18, 1.61, 1.25, 1.25),
             (-2.12, 1.17, 4.63, 1.57, 1.57)),
    "6.2B": ((1.00, 1.27, 1.89, 1.38, 1.38), (1.00, 1.27, 1.89, 1.38, 1.38),
             (-2.95, 1.27, 6.50, 1.84, 1.84)),
    "6.3A": ((0.64, 1.71, 10.83, 4.56, 4.56), (0.10, 0.52, 1.25, 5.99e5, 0.83)),
    "6.3B": ((0.00, 0.73, 10.92, 5.88, 3.67), (-0.92, -0.12, 0.18, -0.34, -0.34)),
    "6.3C": ((0.01, 0.97, 8.28, 3.05, 2.69), (-0.93, -0.42, -0.01, -0.46, -0.46)),
    "6.3D": ((0.04, 1.22, 5.79, 0.41, 2.16), (-0.94, -0.69, -0.40, 0.07, -0.64)),
    "6.4A": ((0.79, 1.27, 7.35, 13.56, 2.90), (0.22, 0.34, 0.48, 0.35, 0.35)),
    "6.4B": ((0.38, 1.29, 13.46, 16.68, 4.18), (-0.23, 0.01, 0.19, -0.01, -0.01)),
    "6.4C": ((0.00, 1.24, 17.95, 6.03, 5.82), (-0.98, -0.35, 0.09, -0.42, -0.42)),
    "6.4D": ((0.48, 1.45, 410.29, 153.96, 11.09), (0.16, 0.37, 1.16, 0.66, 0.66)),
    "6.4E": ((0.03, 1.40, 142.79, 62.51, 17.89), (-0.66, 0.04, 0.26, -0.14, -0.14)),
    "6.4F": ((0.01, 0.35, 40.99, 12.98, 12.78), (-0.91, -0.58, 0.17, -0.40, -0.40)),
}  # fmt: skip

# Table 3.1. The unrestricted log-likelihood by order; then, by order and averaging, it and gamma.
UNRESTRICTED = {1: 3220.6, 2: 3237.3, 3: 3238.8}
RESTRICTED = {(2, False): (3214.9, 4.55), (3, False): (3218.1, 4.21), (3, True): (3230.3, 4.99)}

# Section 7: the lowest criterion, and the lowest with gamma between 0 and 20.
ESTIMATES = {
    "separable": {"beta": 0.25, "gamma": 720.65, "J": 5.94, "p-value": 0.43},
    "nonseparable": {"beta": 1.20, "gamma": 267.96, "theta": 0.32},
}
PLAUSIBLE = {"separable": {}, "nonseparable": {"gamma": 20.0, "J": 13.55, "p-value": 0.035}}
