"""The estimator's options as flags, and the description of a fitted model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, get_args

import click

from daskwfcm.cli.common import Command, echo_table, list_option, stack
from daskwfcm.literals import Algorithm, Constraint, Missing, Reference, Seeding, Weighting

if TYPE_CHECKING:  # these are slow to import, and ``--help`` needs none of them
    import xarray as xr

    from daskwfcm.estimator import WassersteinFCM
    from daskwfcm.fit.model import FittedModel
    from daskwfcm.fs.location import Location

WEIGHTINGS = (*get_args(Weighting), "auto")


class OrAuto(click.ParamType):
    """A number, or the word auto."""

    def __init__(self, kind: type[int] | type[float]) -> None:
        self.kind, self.name = kind, "number|auto"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return value if value == "auto" else self.kind(value)
        except ValueError:
            wanted = "a whole number" if self.kind is int else "a number"
            self.fail(f"give {wanted}, or auto", param, ctx)


def _compress(names: list[str]) -> list[str] | str | bool:
    if names == ["none"]:
        return False
    return "auto" if names == ["auto"] else names


def _option(*names: str, **settings: Any) -> Callable[[Command], Command]:
    return click.option(*names, show_default=True, **settings)


dimension_options = stack(
    list_option("--object-dim", metavar="DIMS", help="Dimension(s) of objects."),
    click.option("--variable-dim", metavar="DIM", help="The store's name for 'variable'."),
    click.option("--quantile-dim", metavar="DIM", help="The store's name for 'quantile'."),
)
variables_option = list_option("--variables", help="Use only these variables.")
on_option = list_option("--on", help="Join that table by these keys, as in station=id.")
assets_options = stack(
    click.option("--assets", metavar="FILE", help="Join this table's columns to the objects."),
    on_option,
)
relative_options = stack(
    click.option(
        "--relative",
        type=click.Choice(get_args(Reference)),
        help="Divide by each sensor's own mean, or by its peers' median in the same window.",
    ),
    list_option("--by", help="With --relative peers: the coordinates that peers share."),
    click.option("--subtract", is_flag=True, help="With --relative: subtract, and do not divide."),
)
names_option = list_option("--names", help="Name the clusters in order, or some as in 2=faulty.")
checkpoint_option = click.option(
    "--checkpoint", metavar="FILE", help="Save state after each pass, and resume from it."
)


def choice_options(m: float | str, weighting: str) -> Callable[[Command], Command]:
    """The flags for one m and one weighting, with these defaults."""
    return stack(
        _option(
            "-m", "--m", type=OrAuto(float), default=m, help="Fuzziness; 1 gives hard clusters."
        ),
        _option(
            "--weighting",
            type=click.Choice(WEIGHTINGS),
            default=weighting,
            help="Which weights are learned.",
        ),
    )


def model_options(
    compress: str = "none", missing: str = "raise", seed: int | None = None
) -> Callable[[Command], Command]:
    """The flags for the estimator's other options, with these defaults."""
    return stack(
        list_option(
            "--compress",
            metavar="NAMES|auto|none",
            default=[compress],
            show_default=True,
            convert=_compress,
            help="Shorten the tails of these variables.",
        ),
        _option(
            "--constraint",
            type=click.Choice(get_args(Constraint)),
            default="product",
            help="Whether weights multiply or add to 1.",
        ),
        _option("--theta", default=2.0, help="Power of the weights under the sum constraint."),
        _option(
            "--max-weight", default=1e3, help="Cap on a weight, relative to its neutral value."
        ),
        click.option("--standardize", is_flag=True, help="Divide variables by their spread."),
        _option(
            "--missing",
            type=click.Choice(get_args(Missing)),
            default=missing,
            help="Refuse missing cells, drop their objects, or use the other variables.",
        ),
        click.option(
            "--noise", metavar="DISTANCE|auto", type=OrAuto(float), help="Add a noise cluster."
        ),
        click.option("--sample-weight", metavar="NAME", help="Weigh objects by this coordinate."),
        _option(
            "--init",
            default="k-means++",
            metavar="k-means++|random|MODEL",
            help="How to start. A model or result store keeps its cluster numbers.",
        ),
        _option("--n-init", default=10, help="The number of starts."),
        _option("--max-iter", default=300, help="The most iterations from each start."),
        _option("--tol", default=1e-6, help="Relative tolerance on the objective."),
        _option(
            "--random-state",
            "--seed",
            type=int,
            default=seed,
            help="Seed, for a repeatable result.",
        ),
        _option(
            "--algorithm",
            type=click.Choice(get_args(Algorithm)),
            default="auto",
            help="A few reads in all, or one for each iteration.",
        ),
        dimension_options,
    )


def resolve_init(init: str, storage_options: dict[str, Any] | None) -> "str | WassersteinFCM":
    """The name of a way to start, or the model in the store that ``init`` names."""
    from daskwfcm.estimator import load

    return init if init in get_args(Seeding) else load(init, storage_options=storage_options)


def named(model: "WassersteinFCM", names: list[str] | None) -> "WassersteinFCM":
    if names is None:
        return model
    pairs = [name.partition("=") for name in names]
    if all(number.isdecimal() and sign for number, sign, _ in pairs):
        return model.set_names({int(number): name.strip() for number, _, name in pairs})
    return model.set_names(names)


def named_after_fit(model: "WassersteinFCM", names: list[str] | None) -> "WassersteinFCM":
    """Names that do not fit the clusters must not lose a fit."""
    from daskwfcm.errors import InputError, warn

    try:
        return named(model, names)
    except InputError as error:
        warn(f"{error} They keep their computed names. `daskwfcm report` takes --names too.")
        return model


def format_of(output: "Location") -> str:
    """The suffix of an output that may be a store or a table."""
    from daskwfcm.errors import InputError
    from daskwfcm.fs.atomic_file import suffix_of
    from daskwfcm.storage.export import SUFFIXES

    suffix = suffix_of(output.path)
    if suffix not in (".zarr", *SUFFIXES):
        raise InputError(
            f"The output {output} does not say which format to write. End its name with .zarr, "
            ".parquet or .csv."
        )
    return suffix


def check_checkpoint(
    path: str | None, stores: list["Location"], storage_options: dict[str, Any] | None
) -> None:
    from daskwfcm.errors import InputError
    from daskwfcm.fs.location import Location

    if path is not None:
        checkpoint = Location(path, storage_options)
        for store in stores:
            if store.contains(checkpoint):
                raise InputError(f"The checkpoint {checkpoint} must lie outside the store {store}.")


def open_input(
    location: "Location", variables: list[str] | None, options: Mapping[str, Any]
) -> "xr.DataArray":
    """The store's quantiles on its own object dimensions, with ``variables`` only if given."""
    from daskwfcm.fit.options import read_quantiles
    from daskwfcm.storage.quantiles import open_data

    quantiles = read_quantiles(open_data(location), options)
    if variables is not None:
        typed = {str(name): name for name in quantiles.variables}
        wanted = [typed.get(name, name) for name in variables]
        quantiles = quantiles.selected(wanted, "--variables", "the store")
    return quantiles.source


@dataclass(frozen=True)
class Preparation:
    """What ``assets_options`` and ``relative_options`` ask to be done to the stored quantiles."""

    assets: str | None = None
    on: list[str] | None = None
    relative: Reference | None = None
    by: list[str] | None = None
    subtract: bool = False

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> "Preparation":
        """Remove these flags from those of a command."""
        taken = cls(**{f.name: flags.pop(f.name) for f in fields(cls) if f.name in flags})
        if taken.on and taken.assets is None:
            raise click.UsageError("--on says how to join a table. Give --assets FILE too.")
        if taken.by and taken.relative != "peers":
            raise click.UsageError("--by says who is a peer. Give --relative peers too.")
        if taken.subtract and taken.relative is None:
            raise click.UsageError("--subtract needs a level. Give --relative own or peers too.")
        return taken

    def applied(
        self,
        q: "xr.DataArray",
        progress: bool | None,
        storage_options: Mapping[str, Any] | None,
        like: "xr.DataArray | None" = None,
    ) -> "xr.DataArray":
        """``like`` holds a model's prototypes: the data is made relative as that model's was."""
        import daskwfcm as dw
        from daskwfcm.fleet.relative import treated_like

        if self.assets is not None:
            q = dw.attach(q, self.assets, self.on, storage_options=storage_options)
        if self.relative is not None:
            q = dw.relative(
                q,
                self.relative,
                by=self.by,
                subtract=self.subtract,
                progress=progress,
                object_dim=q.dims[:-2],
            )
        return q if like is None else treated_like(like, q, progress)


def open_for(model: "FittedModel", location: "Location") -> "xr.DataArray":
    """The store's quantiles, made relative as the model's were."""
    q = open_input(location, None, model.parameters)
    return Preparation().applied(q, model.progress, None, model.prototypes)


def facts(model: "FittedModel") -> dict[str, object]:
    """A fitted model, for ``--json``."""
    from daskwfcm.display.words import cluster_lines
    from daskwfcm.fit.model import FACTS, FINDINGS

    return {
        **{name: getattr(model, name) for name in ("n_clusters", *FINDINGS, *FACTS)},
        "names": model.names,
        "cluster_objects": model.members.objects,
        "cluster_sizes": model.cluster_sizes.values,
        "descriptions": cluster_lines(model),
        "variables": model.variables,
        "components": model.weights["component"].values,
        "relevance": model.relevance.values,
        "weights": model.weights.values,
        "reasons": dict(model.reasons),
        "shortlist": model.shortlist,
    }


def echo_model(model: "WassersteinFCM") -> None:
    """The findings, the relevance of each variable, and then the prototypes and weights."""
    from daskwfcm.evaluation.describe import findings, summary

    click.echo(findings(model))
    click.echo("\nRelevance: the share of each component's dispersion that the clusters explain.")
    relevance = model.relevance_.sortby(-model.relevance_.max("component"))
    rows: list[list[object]] = [
        [str(name), *(f"{share:4.0%}" for share in shares)]
        for name, shares in zip(
            relevance["variable"].values.tolist(), relevance.values, strict=True
        )
    ]
    echo_table(["variable", "location", "shape"], rows)
    click.echo(
        "\nPrototypes, and weights: the factors in the distance, which do not rank variables."
    )
    table = summary(model).reset_index()
    first = ~table["cluster"].duplicated()
    rows = [
        [
            *((row.cluster, round(row.size) if row.size >= 10 else row.size) if top else ("", "")),
            str(row.variable),
            *(row.mean, row.spread, row.location_weight, row.shape_weight),
        ]
        for row, top in zip(table.itertuples(), first, strict=True)
    ]
    header = [
        "cluster",
        "memberships",
        "variable",
        "mean",
        "spread",
        "location weight",
        "shape weight",
    ]
    echo_table(header, rows)
    state = "converged" if model.converged_ else "NOT converged"
    click.echo(
        f"\nObjective {model.objective_:.7g}, {state}, {model.n_passes_} read(s) of the data."
    )
    if model.noise_distance_ is not None:
        click.echo(f"Noise distance: {model.noise_distance_:.4g}")
