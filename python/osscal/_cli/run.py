"""`osscal run`"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from .._analysis.rounds import Round, progress_line
from .._campaign.columns import StudySource
from .._campaign.runner import Simulator
from .._result import Result
from .._running import run_rounds
from .._running.direct import USUAL_CALLS
from . import options, simulate
from .inspection import CHEAP_SECONDS, duration
from .outputs import closing_text, write_outputs


def register(commands: options.Commands) -> None:
    purpose = "calibrate a simulator, choosing and making its runs on the way"
    parser = options.add_command(commands, "run", run, purpose)
    parser.add_argument("study", type=Path, metavar="STUDY", help="any runs that it has are used")
    options.add_out_folder(parser)
    options.add_budget(parser)
    options.add_sampling(parser)
    options.add_hyperparameters(parser)
    parser.add_argument("--no-loo", action="store_true", help="stop at the posterior")
    options.add_resources(parser)
    simulate.add_simulator(parser)


def _tell(rounds: tuple[Round, ...]) -> None:
    print(progress_line(rounds), flush=True)


def in_rounds(
    study: StudySource, simulator: Simulator | None, arguments: argparse.Namespace, client: object
) -> Result:
    """The folder is held until the result is in it."""
    given = options.given(arguments, "budget out seed starts draws hyperparameters threads")
    given |= options.given(arguments, "memory_gb retry") | {"loo": not arguments.no_loo}
    how = simulate.run_options(simulator, arguments, client)
    with ExitStack() as held:
        result, seconds = run_rounds(
            held, study, how, **given, progress=None, tell=_tell, warn=simulate.warn
        )
        write_outputs(result, arguments.out, loo=given["loo"], executor=client)
    if seconds and seconds * USUAL_CALLS < CHEAP_SECONDS and not result._sampled.data.stochastic:
        print(
            f'Runs are cheap enough to do without surrogates: with emulator = "none" in the study, '
            f"the simulator would take about {duration(seconds * USUAL_CALLS)}."
        )
    return result


def run(arguments: argparse.Namespace) -> None:
    simulator = simulate.chosen_simulator(arguments)
    with options.dask_client(arguments.scheduler) as client:
        result = in_rounds(arguments.study, simulator, arguments, client)
    print(f"\n{closing_text(result, arguments.out, loo=not arguments.no_loo)}")
