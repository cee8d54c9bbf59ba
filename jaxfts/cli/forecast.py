"""`jaxfts forecast`: the command. `forecast_run` holds the work, and the slow imports."""

from jaxfts.cli.forecast_options import ForecastOptions, OutputOptions
from jaxfts.cli.options import ModelOptions, SamplerOptions
from jaxfts.cli.table_options import TableOptions

EXAMPLES = """Examples:

jaxfts forecast

jaxfts forecast cases.csv --exposure population --out results

jaxfts forecast flu.xlsx --place Ohio --season-start 40 --hub

jaxfts forecast --origin 1961 --observed 9
"""


def forecast(
    wanted: ForecastOptions,
    output: OutputOptions,
    table: TableOptions,
    model: ModelOptions,
    sampler: SamplerOptions,
) -> None:
    """Forecast the rest of the season from a table of counts.

    Writes forecast.csv, peak.csv, a plot and the fit. A complete season gives the next one.
    """
    from jaxfts.cli.forecast_run import run

    run(table, model, sampler, wanted, output)
