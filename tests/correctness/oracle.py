"""The model's log joint density in NumPy and SciPy, as the paper and the docs state it.

It shares no code with the library. Cells are (places, seasons, points), with NaN where unobserved,
and there is no padding.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import linalg, special, stats

DEFAULT_PRIORS = {
    "dispersion_scale": 10,
    "dispersion_max": 1000,
    "noise_scale": 1,
    "noise_max": None,
    "phi_a": 5,
    "phi_b": 2,
    "nu_min": 2,
    "nu_max": 128,
    "shrinkage_shape": 2,
    "shrinkage_rate": 1,
    "effect_scale": 1,
    "roughness_floor": 1e-4,
    "season_spread": 1,
    "shock_a": 1,
    "shock_b": 50,
    "shock_scale": 1,
    "outlier_a": 1,
    "outlier_b": 100,
    "outlier_scale": 1.5,
    "trend_scale": 0.5,
    "trend_length": 0.1,
    "covariate_scale": 1,
    "lag_shape": 3,
    "drift_scale": 0.1,
    "drift_a": 20,
    "drift_b": 1.5,
    "noise_spread": 0.5,
}
INNOVATIONS = {
    "smooth": stats.norm(),
    "rough": stats.t(3),
    "shared_smooth": stats.t(7),
    "shared_rough": stats.t(3),
}
SWING = 0.4
VOLATILITY_PERSISTENCE, VOLATILITY_SPREAD = 0.9, 0.4
ROUGH_SHARE, USUAL_BEND = 0.4, 0.5  # prior medians, over the trend's scale


def on_grid(values):
    """Scaled inputs are rounded to multiples of 2⁻²⁰, so that their units change no draw."""
    return np.round(values * 2**20) / 2**20


def autocorrelations(partials):
    """From lag 0. Each is the value that gives the two ends of a run this partial correlation."""
    found = np.ones(1)
    for partial in partials:
        between = found[1:]
        weights = (
            np.linalg.solve(linalg.toeplitz(found)[1:, 1:], between) if len(between) else between
        )
        found = np.append(found, weights @ between[::-1] + partial * (1 - weights @ between))
    return found


def autoregression(values, partials, scale, nu):
    """Of each row of values, each given those before it, by Gaussian algebra."""
    correlation, density = linalg.toeplitz(autocorrelations(partials)), 0
    for time in range(values.shape[1]):
        lags = min(time, len(partials))
        row = np.linalg.inv(correlation[: lags + 1, : lags + 1])[-1]
        centre = -values[:, time - lags : time] @ row[:-1] / row[-1]
        spread = scale * np.sqrt(np.linalg.inv(correlation)[-1, -1] / row[-1])
        density += stats.t.logpdf(values[:, time], nu, centre, spread).sum()
    return density


def last_given_the_rest(covariance):
    """Slopes and variance, in exact fractions: a smooth trend's matrix is all but singular."""
    table = covariance.copy()
    for k in range(len(table) - 1):
        unit = table[k] / table[k, k]
        table -= np.outer(table[:, k], unit)
        table[k] = unit
    return table[:-1, -1].astype(float), float(table[-1, -1])


@dataclass
class Oracle:
    family: str
    priors: dict
    counts: np.ndarray
    exposure: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None
    predictors: np.ndarray | None = None  # (places, seasons, p), in the user's units
    carried: np.ndarray | None = None  # the carry-over's predictors, (places, seasons, parts)
    splines: np.ndarray | None = None  # B, or None if the basis is known
    penalty: np.ndarray | None = None  # the diagonal of Ω
    dimensions: int = 1  # of a point
    held: bool = False  # whether the carry-over is held near zero, outside the horseshoe
    trend: bool = False
    long_history: bool = False
    outliers: bool = False
    covariates: np.ndarray | None = None  # (places, seasons, points, q), in the user's units
    revisions: tuple | None = None  # the mean and variance of the report errors, (places, ages)
    ar_order: int = 1
    drift: bool = False
    stochastic_volatility: bool = False

    def __call__(self, x):
        places = len(self.counts)
        theta = x["theta"].reshape(self.counts.shape)
        mean = self.offset + np.einsum("pik,mk->pim", x["beta"], x["basis"])
        terms = [self.observations(x, theta), self.smoothness(x)]

        errors = x["beta"] - x["mu"]
        terms += [stats.norm.logpdf(x["mu"], 0, x["sigma_mu"])]
        terms += [self.gamma_process(x["sigma_mu"], x["a_mu"])]
        designs = self.designs()
        for name, design in designs.items():
            errors = errors - design @ x[name]
        if self.drift:
            errors = errors - np.einsum("pij,jik->pik", designs["alpha"], x["drift"])
            terms += self.drifting(x)
        if self.held:
            del designs["carry_over"]
            terms += [stats.norm.logpdf(x["carry_over"], 0, 0.01)]
        terms += self.horseshoe(x, designs)

        if places > 1:
            errors = errors - x["place_mean"][:, None] - x["season_effect"]
            mean = mean + x["shock"].reshape(self.counts.shape[1:])
            spread = self.priors["season_spread"]
            terms += [
                stats.norm.logpdf(x["place_mean"], 0, x["sigma_place"]),
                self.gamma_process(x["sigma_place"], x["a_place"]),
                self.series(x, x["season_effect"][None], "phi_season", x["sigma_season"]),
                stats.lognorm.logpdf(x["sigma_season"], spread, scale=x["sigma_eta"]),
                self.spikes(x, "shock"),
            ]
        for share, density in self.cell_terms(x):
            mean, terms = mean + share, [*terms, density]

        scales = x["sigma_eps"][:, None]
        if self.stochastic_volatility:
            scales = scales * np.exp(x["noise_volatility"])
            terms += self.noise_volatility(x)
        low, high = self.priors["nu_min"], self.priors["nu_max"]
        terms += [
            self.series(x, errors, "phi", x["sigma_eta"]),
            self.gamma_process(x["sigma_eta"], x["a_eta"]),
            stats.uniform.logpdf(x["nu"], low, high - low),
            stats.norm.logpdf(theta, mean, scales[..., None]),
            stats.halfcauchy.logpdf(x["sigma_eps"], scale=self.priors["noise_scale"]),
            np.where(x["sigma_eps"] < (self.priors["noise_max"] or np.inf), 0, -np.inf),
        ]
        return sum(np.sum(term) for term in terms)

    def observations(self, x, theta):
        """log p(Z | θ, r) + log p(r)."""
        seen = np.isfinite(self.counts)
        counts = self.counts[seen]
        if self.family == "gaussian":
            roots = np.sqrt(self.counts / self.exposure)
            roots = on_grid(roots / np.nanstd(roots, axis=(1, 2), keepdims=True))
            return 0 if np.allclose(theta[seen], roots[seen], rtol=0, atol=1e-12) else -np.inf
        if self.family == "normal":
            scores = [stats.zscore(x, axis=None, nan_policy="omit") for x in self.counts]
            scores = on_grid(np.array(scores))
            return 0 if np.allclose(theta[seen], scores[seen], rtol=0, atol=1e-12) else -np.inf
        if self.family == "binomial":
            return stats.binom.logpmf(counts, self.trials[seen], special.expit(theta[seen]))
        r, prior = np.full(len(theta), 1000.0), 0
        if self.family == "negative_binomial":
            r = x["r"]
            prior = stats.halfcauchy.logpdf(r, scale=self.priors["dispersion_scale"]).sum()
            prior = prior if (r < self.priors["dispersion_max"]).all() else -np.inf
        r = np.broadcast_to(r[:, None, None], theta.shape)[seen]
        return prior + stats.nbinom.logpmf(counts, r, r / (r + np.exp(theta[seen]))).sum()

    def smoothness(self, x):
        if self.splines is None:
            return 0
        frame = self.splines.T @ x["basis"]
        roughness = np.diag(frame.T @ np.diag(self.penalty) @ frame)
        shape = (len(frame) - self.dimensions - 2) / 2
        return -shape * np.log(roughness + self.priors["roughness_floor"])

    def designs(self):
        found = {}
        if self.predictors is not None:
            found["alpha"] = on_grid(stats.zscore(self.predictors, axis=(0, 1)))
        if self.carried is not None:
            found["carry_over"] = self.carried
        return found

    def horseshoe(self, x, designs):
        if not designs:
            return []
        count = sum(design.shape[-1] for design in designs.values())
        top = x["lambda_global"]
        terms = [stats.halfcauchy.logpdf(top, scale=self.priors["effect_scale"] / np.sqrt(count))]
        for name in designs:
            rows, local = x[f"lambda_{name}"], x[f"sigma_{name}"]
            terms += [
                stats.halfcauchy.logpdf(rows, scale=top),
                stats.halfcauchy.logpdf(local, scale=rows[:, None]),
                stats.norm.logpdf(x[name], 0, local),
            ]
        return terms

    def gamma_process(self, scales, shapes):
        """The density of σ and a, where σ_k⁻² = δ_1 ⋯ δ_k. So |∂δ_k / ∂σ_k| = 2 δ_k / σ_k."""
        delta = (np.append(1, scales[:-1]) / scales) ** 2
        density = stats.gamma.logpdf(delta[0], shapes[0])
        density += stats.gamma.logpdf(delta[1:], shapes[1]).sum() + np.log(2 * delta / scales).sum()
        shape, rate = self.priors["shrinkage_shape"], self.priors["shrinkage_rate"]
        return density + stats.gamma.logpdf(shapes, shape, scale=1 / rate).sum()

    def series(self, x, values, name, scale):
        """Autoregressions along the middle axis, with their partial autocorrelations' prior."""
        later = x[f"{name}_lag"] if self.ar_order > 1 else np.zeros((0, len(scale)))
        partials, shape = np.vstack([x[name], later])[: self.ar_order], self.priors["lag_shape"]
        density = stats.beta.logpdf((x[name] + 1) / 2, self.priors["phi_a"], self.priors["phi_b"])
        density = density.sum() + stats.beta.logpdf((later + 1) / 2, shape, shape).sum()
        factors = zip(np.moveaxis(values, 2, 0), partials.T, scale, strict=True)
        return density + sum(autoregression(*each, x["nu"]) for each in factors)

    def drifting(self, x):
        phi, ratio, priors = x["phi_drift"], x["drift_ratio"], self.priors
        factors = zip(np.moveaxis(x["drift"], 2, 0), phi, x["sigma_eta"], strict=True)
        return [
            [
                autoregression(values, [own], ratio * scale, x["nu"])
                for values, own, scale in factors
            ],
            stats.beta.logpdf((phi + 1) / 2, priors["drift_a"], priors["drift_b"]),
            stats.halfcauchy.logpdf(ratio, scale=priors["drift_scale"]),
        ]

    def noise_volatility(self, x):
        values, phi, scale = x["noise_volatility"], x["phi_noise"], x["sigma_noise"]
        covariance = scale**2 * linalg.toeplitz(phi ** np.arange(values.shape[1]))
        return [
            stats.multivariate_normal.logpdf(values, cov=covariance),
            stats.beta.logpdf((phi + 1) / 2, self.priors["phi_a"], self.priors["phi_b"]),
            stats.halfnorm.logpdf(scale, scale=self.priors["noise_spread"]),
        ]

    def spikes(self, x, name):
        values, rate = x[name], x[f"{name}_rate"]
        a, b, scale = (self.priors[f"{name}_{each}"] for each in ("a", "b", "scale"))
        sizes = stats.norm.logpdf(values[values != 0], 0, scale).sum()
        return (
            stats.beta.logpdf(rate, a, b) + stats.bernoulli.logpmf(values != 0, rate).sum() + sizes
        )

    def cell_terms(self, x):
        """Each one's share of θ's mean, and its log prior."""
        shape = self.counts.shape
        if self.outliers:
            yield x["outlier"].reshape(shape), self.spikes(x, "outlier")
        if self.covariates is not None:
            rows = self.covariates[np.isfinite(self.counts)]
            design = np.nan_to_num(on_grid((self.covariates - rows.mean(0)) / rows.std(0)))
            prior = stats.norm.logpdf(x["delta"], 0, self.priors["covariate_scale"])
            yield design @ x["delta"], prior
        if self.revisions is not None:
            yield self.late_reports(x["report_error"])
        if self.trend and not self.long_history:
            yield self.mean_season(x["bend"], x["sigma_bend"])
        if self.trend:
            covariance = VOLATILITY_SPREAD**2 * linalg.toeplitz(
                VOLATILITY_PERSISTENCE ** np.arange(shape[1])
            )
            yield 0, stats.multivariate_normal.logpdf(x["volatility"], cov=covariance)
            kinds = ["rough"] if self.long_history else ["smooth", "rough"]
            for prefix in ["", "shared_"] if len(self.counts) > 1 else [""]:
                for name in (prefix + kind for kind in kinds):
                    yield x[name].reshape(-1, *shape[1:]), self.process(x, name)

    def late_reports(self, errors):
        seen = np.isfinite(self.counts).reshape(len(errors), -1)
        last, share = np.flatnonzero(seen.any(axis=0))[-1], np.zeros(seen.shape)
        share[:, last - np.arange(errors.shape[1])] = errors
        prior = stats.norm.logpdf(errors, self.revisions[0], np.sqrt(self.revisions[1]))
        return (share * seen).reshape(self.counts.shape), prior

    def mean_season(self, bends, scale):
        """With a knot at each point. A unit bend is a periodic parabola with a cusp at its knot."""
        knots = len(bends)
        parabola = np.polynomial.Legendre.basis(2, domain=[0, 1]) * np.sqrt(5)  # of mean square one
        shape = parabola(np.arange(knots) / knots)
        curve = sum(bend * np.roll(shape, knot) for knot, bend in enumerate(bends))
        prior = stats.lognorm.logpdf(
            scale, 1, scale=USUAL_BEND * self.priors["trend_scale"] / knots
        )
        return curve, prior + stats.cauchy.logpdf(bends, scale=scale).sum()

    def process(self, x, name):
        """Each value given the two before it, from the autocorrelations by Gaussian algebra."""
        values, scale, phi = np.atleast_2d(x[name]), x[f"sigma_{name}"], x[f"phi_{name}"]
        points, swing = self.counts.shape[-1], np.zeros(2)
        root = np.exp(-1 / (self.priors["trend_length"] * points))

        def logit_normal(value, median):
            free = special.logit(value)
            return stats.norm.logpdf(free, special.logit(median)) - np.log(value * (1 - value))

        if name.endswith("rough"):
            psi, usual = 0, ROUGH_SHARE * self.priors["trend_scale"]
            density = (
                logit_normal(phi / root, 0.5) if self.long_history else logit_normal(phi, root)
            )
        else:  # at the medians, x_t = 2 root x_{t-1} - root² x_{t-2} + an innovation
            psi, usual = x[f"psi_{name}"], self.priors["trend_scale"]
            density = logit_normal(phi, 2 * root / (1 + root**2))
            density += logit_normal(1 + psi, 1 - root**2)
            swing = SWING * np.array([x[f"cos_{name}"], x[f"sin_{name}"]])
            density += stats.norm.logpdf(swing, 0, SWING).sum()
        density += stats.lognorm.logpdf(scale, 1, scale=usual)

        phi, psi = Fraction(float(phi)), Fraction(float(psi))
        correlation = linalg.toeplitz([Fraction(1), phi, phi**2 + psi * (1 - phi**2)])
        given = [last_given_the_rest(correlation[:size, :size]) for size in (1, 2, 3)]
        scales = scale * np.exp(x["volatility"] * (not name.startswith("shared")))[: len(values)]
        for time in range(values.shape[1]):
            lags = min(time, 2)
            slopes, variance = given[lags]
            centre = values[:, time - lags : time] @ slopes
            angle = 2 * np.pi * time / points
            spread = scales[:, time // points] * np.exp(swing @ [np.cos(angle), np.sin(angle)])
            spread = spread * np.sqrt(variance)
            standard = (values[:, time] - centre) / spread
            density += (INNOVATIONS[name].logpdf(standard) - np.log(spread)).sum()
        return density
