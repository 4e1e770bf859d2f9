"""The command simulate."""

import argparse
from typing import TYPE_CHECKING

from drmcvx.cli import model_options, planning, value_parsers
from drmcvx.utils.exceptions import DRMError

if TYPE_CHECKING:
    from drmcvx.planning.baselines.scipy_distributions import ScipyDistributions
    from drmcvx.planning.design import Design
    from drmcvx.utils.formatting import Result
    from drmcvx.utils.notes import Note


def add_commands(commands: model_options.Commands) -> None:
    """Add the command, with its flags."""
    parser = planning.add_command(commands, "simulate", "the level or the power of tests, by simulation")
    parser.add_argument("--sizes", metavar="LIST", help="one for each population (default: the pilot's)")
    parser.add_argument(
        "--under-null", action="store_true", help="draw from the pilot's null fit, to find the level"
    )
    parser.add_argument("--alternative", metavar="TEXT", help="such as an ordering (default: the free model)")
    parser.add_argument(
        "--method",
        metavar="NAME",
        action="append",
        help="delr (the default), wald, score, naive, anova, kruskal-wallis, anderson-darling, cox, or all; "
        "repeat it or join names with commas",
    )
    parser.add_argument(
        "--calibration",
        choices=["asymptotic", "rao-scott", "bartlett", "bootstrap", "permutation"],
        help="default: asymptotic, or rao-scott with clusters",
    )
    parser.add_argument("--resamples", type=int, metavar="N", help="within each replicate (default: 999)")
    parser.add_argument("--replicates", type=int, metavar="N", default=10_000, help="default: 10000")
    parser.add_argument("--seed", type=int, metavar="N", help="makes the study repeatable")
    parser.add_argument("--jobs", type=int, metavar="N", help="workers; -1 for every core")
    clusters = parser.add_argument_group("clusters to draw (default: none, or like the pilot's --cluster)")
    clusters.add_argument("--cluster-size", metavar="LIST", help="one size, or several to use in turn")
    clusters.add_argument("--correlation", type=float, metavar="R", help="of normal scores within a cluster")
    clusters.add_argument(
        "--spanning",
        action=argparse.BooleanOptionalAction,
        help="whether a cluster holds several populations",
    )
    parser.set_defaults(run=_run_simulate)


def _run_simulate(args: argparse.Namespace) -> Result:
    if args.under_null and (args.file is None or args.shift is not None):
        raise DRMError("--under-null is for a pilot FILE with no --shift.", remedy="Leave it out.")
    if args.resamples is not None and args.calibration not in ("bootstrap", "permutation"):
        raise DRMError(
            "--resamples needs --calibration bootstrap or permutation.", remedy="Give one, or leave it out."
        )
    if args.sizes is None and args.file is None:
        raise DRMError("Give a size for each population, as in --sizes 30,40.")
    sizes = value_parsers.parse_numbers(args.sizes, "--sizes")

    from drmcvx.planning.design import get_plan
    from drmcvx.planning.simulation.results import replace_display_level
    from drmcvx.planning.simulation.study import simulate
    from drmcvx.utils.validation import check_probability

    check_probability("level", args.level)
    populations: ScipyDistributions | Design
    if args.file is None and args.beta is None and args.shift is None:
        # Without tilts, the populations need not follow the model.
        populations = planning.parse_distributions(args)
        shift = None
        notes: list[Note] = []
    else:
        populations, shift, notes = planning.build_study(args, None, at_null=args.under_null)
        notes = [note for note in notes if note.kind != "pilot-populations"]  # `simulate` adds its own.
        pilot = get_plan(populations).pilot
        if sizes is None and pilot:
            sizes = list(pilot.model.samples.sizes)
    study = simulate(
        populations,
        sizes or (),
        args.basis,
        args.null,
        alternative=args.alternative,
        methods=[name.strip() for text in args.method or ["delr"] for name in text.split(",")],
        shift=shift,
        cluster_size=value_parsers.parse_numbers(args.cluster_size, "--cluster-size"),
        correlation=args.correlation,
        spanning=args.spanning,
        calibration=args.calibration,
        n_resamples=args.resamples,
        n_replicates=args.replicates,
        rng=args.seed,
        n_jobs=args.jobs,
    )
    return replace_display_level(study, args.level, notes)
