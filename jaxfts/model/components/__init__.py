"""The terms of the model, one to a file."""

# Files and classes in this folder. A component may read the parameters of those above it when it
# starts or draws from its prior. The order also sets which random numbers a forecast's terms get.
COMPONENTS = [
    "white_noise.WhiteNoise",
    "learned_basis.LearnedBasis",
    "known_basis.KnownBasis",
    "innovations.Innovations",
    "autoregression.Autoregression",
    "mean.Mean",
    "horseshoe.Horseshoe",
    "regression.Regression",
    "carry_over.CarryOver",
    "held_carry_over.HeldCarryOver",
    "carry_over_format_1.CarryOverFormat1",
    "place_means.PlaceMeans",
    "season_effect.SeasonEffect",
    "drift.Drift",
    "noise_volatility.NoiseVolatility",
    "covariates.Covariates",
    "trend.Smooth",
    "trend.Rough",
    "trend.SharedSmooth",
    "trend.SharedRough",
    "volatility.Volatility",
    "mean_season.MeanSeason",
    "shocks.Shocks",
    "outliers.Outliers",
    "late_reports.LateReports",
]
