"""The commands power and sample-size, and the populations of a planned study, which simulate shares."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from drmcvx.cli import input_options, model_options, value_parsers
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_count
from drmcvx.utils.notes import Note

if TYPE_CHECKING:
    from drmcvx.planning.design import Design
    from drmcvx.utils.formatting import Result

_ROWS_HELP = (
    "ROWS has one row for each population after the baseline and one number for each basis term, as in "
    '"0.5, 1.5; 0.5, 0.5". Rows may be labelled instead, as in "B: 0.5, 1.5"; the others then do not move.'
)

_DISTRIBUTION_FLAGS = ("distribution", "beta", "labels")


class PlannedStudy(NamedTuple):
    """The populations of a planned study, the `shift` to detect, and `notes` on where they came from."""

    design: Design
    shift: value_parsers.ParsedRows
    notes: list[Note]


def add_commands(commands: model_options.Commands) -> None:
    """Add the two commands, with their flags."""
    power = add_command(commands, "power", "the power of a planned study against a given alternative")
    power.add_argument("--c", metavar="ROWS", help="a local alternative c_k / sqrt(n_k), in place of --shift")
    power.add_argument("--n", type=int, help="the total size; needed unless --c is given")
    power.set_defaults(run=_run_power)

    sample_size = add_command(commands, "sample-size", "the smallest study that has a wanted power")
    sample_size.add_argument("--power", type=float, default=0.8, help="the wanted power (default: 0.8)")
    sample_size.set_defaults(run=_run_sample_size)

    for parser in (power, sample_size):
        parser.add_argument(
            "--proportions",
            metavar="LIST",
            help="shares such as 0.4,0.3,0.3 or a ratio such as 2,1,1 (default: the pilot's, or equal)",
        )
        parser.add_argument(
            "--approximation",
            choices=["local", "fixed"],
            help="local is the paper's Theorem 2, for a very small shift (default: fixed, but local for --c)",
        )
        parser.add_argument(
            "--design-effect",
            type=float,
            metavar="FACTOR",
            help="by which clusters or weights multiply the variances (default: 1, or the pilot's)",
        )
        parser.add_argument(
            "--cluster-size",
            type=float,
            metavar="SIZE",
            help="the mean size of the clusters behind --design-effect (default: the pilot's)",
        )


def add_command(commands: model_options.Commands, name: str, purpose: str) -> argparse.ArgumentParser:
    """Add a command whose populations come from a pilot FILE or from --distribution."""
    description = f"Find {purpose}, from a pilot study in FILE or from --distribution."
    parser = commands.add_parser(name, help=purpose, description=description, epilog=_ROWS_HELP)
    input_options.add_arguments(parser, required=False)
    distribution_group = parser.add_argument_group("populations, when there is no FILE")
    distribution_group.add_argument(
        "--distribution",
        metavar="TEXT",
        action="append",
        help='a scipy.stats distribution, such as "gamma(2, scale=0.5)": the baseline, with --beta, '
        "or repeated for every population",
    )
    distribution_group.add_argument("--beta", metavar="ROWS", help="the tilts of the baseline")
    distribution_group.add_argument(
        "--labels", metavar="LIST", help="labels, baseline first (default: 0, 1, ...)"
    )
    parser.add_argument(
        "--basis",
        metavar="TEXT",
        default="auto",
        help='q(x), such as "x, log(x)" or normal (default: auto, which needs samples)',
    )
    parser.add_argument("--null", metavar="TEXT", help="the null hypothesis (default: all populations equal)")
    parser.add_argument(
        "--shift",
        metavar="ROWS",
        help="the change in beta to detect, from populations that satisfy the null; with FILE, the word "
        "observed takes the pilot's own (default: the populations themselves are the alternative)",
    )
    parser.add_argument("--level", type=float, default=0.05, help="the significance level (default: 0.05)")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _run_power(args: argparse.Namespace) -> Result:
    has_two_alternatives = args.shift is not None and args.c is not None
    has_no_alternative = args.shift is None and args.c is None and args.n is None
    if has_two_alternatives or has_no_alternative:
        raise DRMError(
            "Give one alternative: either --shift with --n, or --c, or --n alone to compare the populations "
            "as they are."
        )
    if args.n is None and (args.c is None or args.approximation == "fixed"):
        raise DRMError(
            "The power at a fixed alternative depends on the total size.", remedy="Give --n as well."
        )
    c = value_parsers.parse_rows(args.c, "--c")
    study = build_study(
        args, value_parsers.parse_numbers(args.proportions, "--proportions"), at_null=c is not None
    )
    options = _get_power_options(args, default_approximation="fixed" if c is None else "local")
    result = study.design.local_power(args.null, c=c, shift=study.shift, n=args.n, **options)
    return replace(result, notes=(*result.notes, *study.notes))


def _run_sample_size(args: argparse.Namespace) -> Result:
    study = build_study(args, value_parsers.parse_numbers(args.proportions, "--proportions"))
    options = _get_power_options(args, default_approximation="fixed")
    result = study.design.sample_size(args.null, shift=study.shift, power=args.power, **options)
    return replace(result, notes=(*result.notes, *study.notes))


def _get_power_options(args: argparse.Namespace, *, default_approximation: str) -> dict[str, Any]:
    return {
        "level": args.level,
        "approximation": args.approximation or default_approximation,
        "design_effect": args.design_effect,
        "cluster_size": args.cluster_size,
    }


def build_study(
    args: argparse.Namespace, proportions: list[float] | None, *, at_null: bool = False
) -> PlannedStudy:
    """Return the study that `args` describe. A pilot's null fit is used if `at_null`, or with --shift."""
    if args.file is not None:
        return _build_pilot_study(args, proportions, at_null=at_null or args.shift is not None)
    if args.shift == "observed":
        raise DRMError("--shift observed needs a pilot FILE.", remedy="Give the shift as numbers.")
    if args.basis == "auto":
        raise DRMError(
            "The automatic basis is chosen from samples, and a design made of distributions has none.",
            remedy='Name a basis, such as --basis "x, x**2", or give a pilot FILE.',
        )
    distributions = parse_distributions(args)
    beta = value_parsers.parse_rows(args.beta, "--beta")
    shift = value_parsers.parse_rows(args.shift, "--shift")

    from drmcvx.planning.design import Design

    proportions = proportions or [1] * len(distributions)
    if beta is None:
        design = Design.from_distributions(distributions, args.basis, proportions)
    else:
        baseline = next(iter(distributions.values()))
        design = Design(baseline, args.basis, beta, proportions, labels=list(distributions))
    return PlannedStudy(design, shift, notes=[])


def _build_pilot_study(
    args: argparse.Namespace, proportions: list[float] | None, *, at_null: bool
) -> PlannedStudy:
    for name in _DISTRIBUTION_FLAGS:
        if getattr(args, name) is not None:
            raise DRMError(
                f"The pilot FILE gives the populations, so --{name} has no use.",
                remedy="Leave one of them out.",
            )
    is_observed = args.shift == "observed"
    shift = None if is_observed else value_parsers.parse_rows(args.shift, "--shift")
    samples = input_options.read_input(args)

    from drmcvx.inference.ordering import get_default_null
    from drmcvx.model import DRM

    pilot = DRM(samples, basis=args.basis)
    alternative = pilot._constraints(getattr(args, "alternative", None))  # Only `simulate` has that flag.
    null = get_default_null(alternative, pilot._analysis.parameters) if args.null is None else args.null
    fit = pilot.fit(null if at_null else None)
    design = fit.design(proportions)
    if is_observed:
        unconstrained_fit = pilot.fit()
        if unconstrained_fit.separated:
            raise DRMError(
                "The pilot's samples are separated, so its shift is infinite.",
                remedy="Give --shift as numbers.",
            )
        shift = {label: unconstrained_fit.beta[label] - fit.beta[label] for label in samples.labels}

    fit_name = "null fit" if at_null else "fit"
    size_text = format_count(sum(samples.sizes), "observation")
    origin = f"The populations are the {fit_name} to a pilot study of {size_text}."
    return PlannedStudy(design, shift, [*samples.notes, Note("pilot-populations", origin)])


def parse_distributions(args: argparse.Namespace) -> dict[int | str, object]:
    """Return each population's --distribution, by label. With --beta, each has the baseline's, untilted."""
    if not args.distribution:
        raise DRMError('Give a pilot study as FILE, or name the baseline, as in --distribution "gamma(2)".')
    flags = input_options.get_given_flags(args)
    if flags:
        raise DRMError(f"{flags[0]} describes a pilot FILE, and there is none.", remedy="Leave it out.")
    beta = value_parsers.parse_rows(args.beta, "--beta")
    has_only_baseline = len(args.distribution) == 1
    if has_only_baseline != (beta is not None):
        raise DRMError("Give one --distribution with --beta, or a --distribution for every population.")
    distributions = [value_parsers.parse_distribution(text) for text in args.distribution]
    if beta is not None:
        distributions *= len(beta) + 1
    if args.labels is None:
        return dict(enumerate(distributions))
    labels = [label.strip() for label in args.labels.split(",")]
    if len(labels) != len(distributions) or len(set(labels)) != len(distributions) or not all(labels):
        raise DRMError(
            f"--labels needs {len(distributions)} different labels, baseline first, joined by commas."
        )
    return dict(zip(labels, distributions, strict=True))
