"""`jaxfts forecast --covariate`, as far as the sampler."""

import numpy as np
import pandas as pd
import pytest

from jaxfts.cli import main
from jaxfts.results.forecasts.seasons import plan

MONTHS = pd.date_range("2019-01-01", "2023-12-01", freq="MS")
HEAT = np.arange(60) / 4


class Unsampled:
    """In place of a fit. It stops the command with the covariates that a forecast would use."""

    def __init__(self, data, model, **_):
        self.data, self.model = data, model

    def forecast(self, seasons, **inputs):
        planned, _ = plan(self.data, self.model, seasons, **inputs)
        used = [each.covariates[0, each.ahead[0], 0] for each in planned]
        raise ValueError(f"sampled with {np.concatenate(used).tolist()}")


@pytest.mark.parametrize(
    ("rows", "counted", "flags", "message"),
    [
        (48, [44], "", f"sampled with {HEAT[44:48].tolist()}"),
        (60, [44], "", f"sampled with {HEAT[44:48].tolist()}"),
        (60, [44], "--seasons 2", f"sampled with {HEAT[44:].tolist()}"),
        (60, [48], "", f"sampled with {HEAT[48:].tolist()}"),
        (48, [44], "--origin 2021 --observed 10", f"sampled with {HEAT[34:36].tolist()}"),
        (60, [44, 48], "--joint", f"sampled with {HEAT[44:].tolist()}"),
        (46, [44], "", "'heat' has no finite value for 2022-11-01"),
        (60, [44], "--seasons 3", "'heat' has no finite value for 2024-01-01"),
        (48, [44, 48], "--separate", "'heat' has no finite value for 2023-01-01 in 'Utah'"),
    ],
)
def test_future_values_come_from_the_table(
    rows, counted, flags, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)
    monkeypatch.setattr("jaxfts.fitting.fit", Unsampled)
    monkeypatch.delattr("jaxfts.fitting.fit_many")
    table = pd.DataFrame({"date": MONTHS, "heat": HEAT})[:rows]
    parts = (
        table.assign(state=state, cases=pd.Series(np.arange(count) * 7 % 11 + count))
        for state, count in zip(["Ohio", "Utah"], counted, strict=False)
    )
    pd.concat(parts).to_csv("cases.csv", index=False)
    assert main(["forecast", "cases.csv", "--covariate", "heat", *flags.split()]) != 0
    assert message in capsys.readouterr().err
