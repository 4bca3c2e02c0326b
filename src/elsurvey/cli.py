"""The `elsurvey` command."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import elsurvey as els
from elsurvey.methods import METHODS
from elsurvey.simulation.executors import cluster_client
from elsurvey.studies import STUDIES, Settings


def _demo(arguments: argparse.Namespace) -> None:
    if not arguments.output.parent.is_dir():
        raise els.ElsurveyError(
            f"The folder {arguments.output.parent} does not exist, so the plot cannot be written there."
        )
    design = els.Design(els.datasets.household_survey(), weight="weight", strata="region", cluster="district")
    print(f"A generated household survey\n{design}")
    analyses = {
        "Mean income": (els.mean("income"), None),
        "Quartiles of income": (els.quantile("income", [0.25, 0.5, 0.75]), None),
        "Overcrowding, a rare event: the intervals lean away from zero": (els.mean("overcrowded"), "region"),
        "Who owns their home: a logistic regression": (
            els.glm("owner ~ age + np.log(income)", family="binomial"),
            None,
        ),
    }
    for title, (estimand, by) in analyses.items():
        fit = design.fit(estimand, by=by)
        print(f"\n{title}\n{fit}")

    from matplotlib.figure import Figure

    assert isinstance(fit, els.Fit)
    figure = Figure((5.5, 4.2), layout="constrained")
    axes = fit.region(["age", "np.log(income)"], levels=[0.5, 0.9, 0.99]).plot(figure.add_subplot(), wald=True)
    axes.set_title("Home ownership: two logistic coefficients", fontsize="medium")
    try:
        figure.savefig(arguments.output, dpi=130)
    except (OSError, ValueError) as error:
        raise els.ElsurveyError(f"The plot cannot be written to {arguments.output}: {error}") from None
    print(f"\nThe joint region of the last two coefficients is drawn in {arguments.output}")


def _study(arguments: argparse.Namespace) -> None:
    methods = None if arguments.methods is None else tuple(arguments.methods)
    with cluster_client(arguments.workers, arguments.scheduler, arguments.cache) as client:
        settings = Settings(
            arguments.replications,
            arguments.populations,
            methods,
            arguments.seed,
            client,
            arguments.checkpoint,
            arguments.keys,
        )
        print(STUDIES[arguments.name](settings))


def _whole_number(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return whole_number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="elsurvey", description=els.__doc__)
    parser.add_argument("--version", action="version", version=f"elsurvey {els.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="analyse a generated household survey")
    demo.add_argument("--output", type=Path, default=Path("elsurvey-demo.png"), help="the contour plot (%(default)s)")
    demo.set_defaults(run=_demo)

    study = commands.add_parser("study", help="run a simulation table of the papers beside its published figures")
    study.add_argument("name", choices=STUDIES)
    study.add_argument("--replications", type=_whole_number(1), metavar="R", help="samples from each population (1000)")
    study.add_argument("--populations", type=_whole_number(1), metavar="P", help="populations to average over")
    study.add_argument(
        "--methods", nargs="+", choices=METHODS, metavar="METHOD", help="only these of the table's methods"
    )
    study.add_argument("--seed", type=_whole_number(0), default=0)
    study.add_argument(
        "--keys", action="store_true", help="seed with JAX keys: faster in a large run, with other samples"
    )
    study.add_argument("--checkpoint", type=Path, metavar="FOLDER", help="keep finished work here, and resume from it")
    cluster = study.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=_whole_number(1), metavar="N", help="start a local Dask cluster")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    study.set_defaults(run=_study)
    for command in (demo, study):
        command.add_argument("--cache", action="store_true", help="keep compiled code in your cache folder")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if arguments.cache:
            els.enable_cache()
        arguments.run(arguments)
    except els.ElsurveyError as error:
        print(f"elsurvey: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
