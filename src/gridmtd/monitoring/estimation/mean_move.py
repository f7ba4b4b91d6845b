"""The one linearisation that stands for every move of a schedule, on a snapshot's network."""

from dataclasses import replace

from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation


def at_mean_move(fitter: Fitter, fit: Fit) -> Linearisation:
    """In the case's own power flow.

    It has the file's taps, banks and resistance. Those change all day, and hardly alter what the
    devices and the meters can show.
    """
    linear = fit.linearisation
    configuration = replace(
        linear.configuration,
        move=fitter.options.mean_move,
        move_number=0,
        stuck=(),
        taps=(),
        shunts_mvar=(),
        resistance_drift=0.0,
    )
    return fitter.linearisation(configuration, linear.topology.initial_guesses[0])
