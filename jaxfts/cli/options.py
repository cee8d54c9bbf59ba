"""Options that the commands share, in groups: the model and the sampler."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from jaxfts.assembly import Model

_ESS = 400  # that at which the library stops warning
_MODELS = "paper, for long, clean series; or surveillance, for short or messy ones."


def option(panel: str, text: str, *flags: str, metavar: str | None = None, **rest: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, metavar=metavar, **rest)


_model = functools.partial(option, "Model")
_sampler = functools.partial(option, "Sampler", metavar="N")
Device = Annotated[
    str | None, _sampler("cpu or gpu. Default: the one that should be faster.", metavar="NAME")
]


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[str, _model(_MODELS, metavar="NAME")] = "paper"
    family: Annotated[
        str, _model("negative_binomial, poisson, gaussian, binomial or normal.", metavar="NAME")
    ] = "negative_binomial"
    factors: Annotated[
        int | None,
        _model("Seasonal shapes. Default: up to 6.", metavar="K", min=1),
    ] = None

    def build(self) -> "Model":
        from jaxfts.assembly import Model

        if self.model not in ("paper", "surveillance"):
            raise ValueError(f"--model must be paper or surveillance, not {self.model!r}")
        make = Model if self.model == "paper" else Model.surveillance
        return make(self.family.replace("-", "_"), self.factors)


@dataclass(frozen=True)
class HubModelOptions(ModelOptions):
    model: Annotated[str, _model(_MODELS, metavar="NAME")] = "surveillance"


@dataclass(frozen=True)
class SamplerOptions:
    """The settings of `fit`. One that is not given keeps the library's default."""

    chains: Annotated[int | None, _sampler("Chains.", min=1)] = None
    warmup: Annotated[int | None, _sampler("Sweeps to discard from each chain.", min=0)] = None
    draws: Annotated[int | None, _sampler("Draws to keep from each chain.", min=1)] = None
    thin: Annotated[int | None, _sampler("Sweeps for each kept draw.", min=1)] = None
    seed: Annotated[int, _sampler("The same seed gives the same result.", min=0)] = 0
    kernel: Annotated[str | None, _sampler("fast (default), paper or nuts.", metavar="NAME")] = None
    precision: Annotated[str | None, _sampler("float64 (default) or float32.", metavar="NAME")] = (
        None
    )
    device: Device = None

    def keywords(self) -> dict[str, Any]:
        return given_fields(self)

    def until_converged(self) -> dict[str, Any]:
        """The keywords for a run that goes on until it converges, unless its draws are given."""
        keywords = self.keywords()
        if self.draws is None:
            return {"ess": _ESS} | keywords
        if "max_sweeps" in keywords and "ess" not in keywords:
            raise ValueError("--draws fixes the run's length: add --ess, or drop --max-sweeps")
        return keywords


@dataclass(frozen=True)
class ConvergingOptions(SamplerOptions):
    """For a command that draws until the diagnostics pass."""

    draws: Annotated[
        int | None, _sampler("Draws to keep from each chain. Default: until converged.", min=1)
    ] = None
    ess: Annotated[int | None, _sampler(f"Effective draws to reach. Default: {_ESS}.", min=1)] = (
        None
    )
    max_sweeps: Annotated[
        int | None, _sampler("Stop each chain here, converged or not.", min=1)
    ] = None


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a command's dataclass parameters as an option of its own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)
    }
    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, each in own.items()
        for parameter in (_fields(groups[name]) if name in groups else [each])
    ]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in _fields(group)})
        command(**values)

    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded


def _fields(group: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(group).parameters.values())


def given_fields(group: Any) -> dict[str, Any]:
    return {name: value for name, value in asdict(group).items() if value not in (None, [])}
