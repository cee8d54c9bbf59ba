"""The sections of the benchmark. Each takes a plan and returns its findings."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks import measurements as measure
from benchmarks import samplers
from benchmarks.cases import CASES, simulate
from benchmarks.extensions import extensions
from benchmarks.figures import Figure, Findings
from benchmarks.gpu.section import gpu
from benchmarks.many import many
from benchmarks.measurements import Cost
from benchmarks.plans import USED, Plan
from benchmarks.release import real
from benchmarks.release.section import release
from benchmarks.workers import CAN_PIN, CORES, alone, in_turn, together
from jaxfts import Model
from jaxfts.benchmarking.ours import NAME
from jaxfts.benchmarking.ours import measure as measure_fit
from jaxfts.benchmarking.posing import problem_for

CHAINS = 4
GROWTH = 10
ONE_CORE = CORES[:1]


def sweeps(plan: Plan) -> Findings:
    data, model = CASES[plan.headline]()
    job = partial(
        measure.fit_cost, data, model, kernel="paper", chains=CHAINS, seconds=plan.seconds
    )
    numpy = partial(measure.numpy_sweep_seconds, problem_for(data, model), seconds=plan.seconds)
    cost, theirs = together([(job, ONE_CORE), (numpy, ONE_CORE)], at_once=1, cached=True)
    ours = cost.sweep_seconds / CHAINS
    name = "sweeps a second, paper kernel over NumPy, one core"
    detail = f"{_ms(ours)} against {_ms(theirs)} for a sweep of one chain"
    return Findings([Figure(name, theirs / ours, "×", detail, must=5, aim=15)])


def polya_gamma(plan: Plan) -> Findings:
    data, _ = CASES[plan.headline]()
    job = partial(measure.polya_gamma_rates, data, seconds=plan.seconds)
    ours, theirs = alone(job, ONE_CORE)
    name = "Pólya-Gamma draws a second, over `polyagamma`, one core"
    detail = f"{ours / 1e6:.1f} against {theirs / 1e6:.1f} million"
    return Findings([Figure(name, ours / theirs, "×", detail, must=1, aim=3)])


def cores(plan: Plan) -> Findings:
    if len(CORES) < 2 or not CAN_PIN:
        return Findings()
    job = partial(measure.fit_cost, *CASES[plan.headline](), chains=CHAINS, seconds=plan.seconds)
    one, two = (
        cost.sweep_seconds
        for cost in together([(job, CORES[:1]), (job, CORES[:2])], at_once=1, cached=True)
    )
    separate = together([(job, [core]) for core in CORES[:2]], cached=True)
    ceiling = sum(one / each.sweep_seconds for each in separate)
    detail = (
        f"{_ms(one)} against {_ms(two)} for a sweep of {CHAINS} chains; "
        f"two separate processes reach {ceiling:.2f}×"
    )
    must = min(1.5, ceiling)
    return Findings([Figure("two cores over one", one / two, "×", detail, must=must, aim=1.9)])


def scaling(plan: Plan) -> Findings:
    def job(seasons: int, points: int, chains: int) -> Callable[[], Cost]:
        data = simulate(seasons=seasons, points=points, observed=points // 4)
        return partial(measure.fit_cost, data, Model(), chains=chains, seconds=plan.seconds)

    sizes = {"seasons": plan.seasons, "points": plan.points, "chains": CHAINS}
    larger = [job(**sizes | {axis: GROWTH * size}) for axis, size in sizes.items()]
    base, *costs = in_turn([job(**sizes), *larger])
    figures = []
    for axis, grown in zip(sizes, costs, strict=True):
        for name, new, old, show in (
            ("time", grown.sweep_seconds, base.sweep_seconds, _ms),
            ("peak memory", grown.gigabytes, base.gigabytes, "{:.2f} GB".format),
        ):
            title, detail = f"{name} at {GROWTH}× the {axis}", f"{show(new)} against {show(old)}"
            figures.append(Figure(title, new / old, "×", detail, must=12, at_most=True))
    return Findings(figures)


def memory(plan: Plan) -> Findings:
    run = plan.long_run
    peak = alone(partial(measure.fit_memory, *CASES[plan.headline](), **run))
    length = run["warmup"] + run["draws"] * run["thin"]
    name = f"peak memory, {run['chains']} chains of {length:,} sweeps thinned by {run['thin']}"
    return Findings([Figure(name, peak, " GB", must=1.5, aim=0.8, at_most=True)])


def precision(plan: Plan) -> Findings:
    case = plan.headline
    run = partial(measure_fit, *CASES[case](), USED, **plan.samplers[case][NAME])
    double, single = run(), run(precision="float32")
    detail = f"{single.seconds:.1f} s against {double.seconds:.1f} s for the same sweeps"
    figure = Figure("speed of float32 over float64", double.seconds / single.seconds, "×", detail)
    return Findings([figure], [samplers.describe(plan, case, "jaxfts, float32", single, double)])


def joint(plan: Plan) -> Findings:
    data = simulate(places=plan.places, seasons=5, points=plan.points, observed=plan.points // 4)
    places = [data.place(name) for name in data.places]
    jobs = [
        partial(measure.fit_cost, data, Model(), seconds=plan.seconds),
        partial(measure.fit_many_cost, places, Model(), seconds=plan.seconds),
    ]
    ours, separate = (cost.sweep_seconds for cost in in_turn(jobs))
    name = f"time for a joint sweep of {len(places)} places, over `fit_many` on the same"
    detail = f"{_ms(ours)} against {_ms(separate)}"
    return Findings([Figure(name, ours / separate, "×", detail, must=1.5, aim=1, at_most=True)])


def sections(plan: Plan, *choices: Any) -> dict[str, Callable[[], Findings]]:
    """``choices`` are the other arguments of ``samplers.compare``."""
    peers = {"peers": partial(samplers.compare, plan, *choices)}
    rest = (sweeps, polya_gamma, cores, scaling, memory, precision, many, joint)
    rest += extensions, release, gpu
    named = {each.__name__.replace("_", "-"): partial(each, plan) for each in rest}
    return peers | named | {name: partial(real.compare, name) for name in real.CASES}


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms"
