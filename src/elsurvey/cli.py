"""The `elsurvey` command."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import elsurvey as els
from elsurvey.methods import METHODS
from elsurvey.simulation.executors import cluster_client
from elsurvey.studies import STUDIES, Settings

_INTERRUPTED = 130  # the shell's exit status for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A refusal is printed as a message, without a traceback."""
    arguments = _parser().parse_args(argv)
    try:
        if arguments.cache:
            els.enable_cache()
        arguments.run(arguments)
    except els.ElsurveyError as error:
        print(f"elsurvey: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _run_demo(arguments: argparse.Namespace) -> None:
    """Print four analyses of the generated household survey, and draw a joint region of the last."""
    output: Path = arguments.output
    if not output.parent.is_dir():
        raise els.ElsurveyError(f"The folder {output.parent} does not exist, so the plot cannot be written there.")

    design = els.Design(els.datasets.household_survey(), weight="weight", strata="region", cluster="district")
    print(f"A generated household survey\n{design}")

    mean_income = design.fit(els.mean("income"))
    print(f"\nMean income\n{mean_income}")

    quartiles = design.fit(els.quantile("income", [0.25, 0.5, 0.75]))
    print(f"\nQuartiles of income\n{quartiles}")

    overcrowding = design.fit(els.mean("overcrowded"), by="region")
    print(f"\nOvercrowding, a rare event: the intervals lean away from zero\n{overcrowding}")

    ownership = design.fit(els.glm("owner ~ age + np.log(income)", family="binomial"))
    print(f"\nWho owns their home: a logistic regression\n{ownership}")

    assert isinstance(ownership, els.Fit)
    _save_ownership_region(ownership, output)
    print(f"\nThe joint region of the last two coefficients is drawn in {output}")


def _save_ownership_region(ownership: els.Fit, output: Path) -> None:
    """Draw the joint confidence region of the two slopes of the demo's logistic regression, and save it to a file."""
    from matplotlib.figure import Figure

    figure = Figure((5.5, 4.2), layout="constrained")
    region = ownership.region(["age", "np.log(income)"], levels=[0.5, 0.9, 0.99])
    axes = region.plot(figure.add_subplot(), wald=True)
    axes.set_title("Home ownership: two logistic coefficients", fontsize="medium")
    try:
        figure.savefig(output, dpi=130)
    except (OSError, ValueError) as error:
        raise els.ElsurveyError(f"The plot cannot be written to {output}: {error}") from None


def _run_study(arguments: argparse.Namespace) -> None:
    """Run one of the papers' tables, on a Dask cluster if one is asked for, and print its report."""
    methods = None if arguments.methods is None else tuple(arguments.methods)
    with cluster_client(arguments.workers, arguments.scheduler, arguments.cache) as client:
        settings = Settings(
            replications=arguments.replications,
            populations=arguments.populations,
            methods=methods,
            seed=arguments.seed,
            executor=client,
            checkpoint=arguments.checkpoint,
            uses_keys=arguments.keys,
        )
        run_table = STUDIES[arguments.name]
        print(run_table(settings))


def _whole_number(least: int) -> Callable[[str], int]:
    """Return an argument type for argparse that accepts whole numbers of at least `least`."""

    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return whole_number


def _parser() -> argparse.ArgumentParser:
    """Build the parser. Each subcommand sets `run` to the function that carries it out."""
    parser = argparse.ArgumentParser(prog="elsurvey", description=els.__doc__)
    parser.add_argument("--version", action="version", version=f"elsurvey {els.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="analyse a generated household survey")
    demo.add_argument("--output", type=Path, default=Path("elsurvey-demo.png"), help="the contour plot (%(default)s)")
    demo.set_defaults(run=_run_demo)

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
    study.set_defaults(run=_run_study)

    for command in (demo, study):
        command.add_argument("--cache", action="store_true", help="keep compiled code in your cache folder")
    return parser
