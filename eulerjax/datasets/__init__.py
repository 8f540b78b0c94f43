"""US consumption, income and interest rates, from government sources, as pandas frames.

Row t holds levels for period t, and growth rates and returns realised from t-1 to t. So `cg`, `infl` and `rf`
of one row go together in an Euler error, and instruments come from earlier rows. Growth rates and returns are
gross and per period, and returns are real. Quoted yields are in percent a year, known at t and paid later.
`french_monthly` adds stock returns, which are nominal and come from an optional package.
"""

from eulerjax.datasets._french import french_monthly
from eulerjax.datasets._us import us_annual_real_rate, us_monthly, us_quarterly

__all__ = ["french_monthly", "us_annual_real_rate", "us_monthly", "us_quarterly"]
