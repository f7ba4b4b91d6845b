"""What follows the secret, as an event. It takes over any that the same attack has raised."""

from dataclasses import replace

from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.secret.secret_detector import SecretFinding, SecretState
from gridmtd.monitoring.sequential.events import Event, EventLog, Observation
from gridmtd.monitoring.sequential.flow_events import buses_of
from gridmtd.monitoring.sequential.track_causes import attack_observation


def with_findings_logged(
    log: EventLog, state: SecretState, linear: Linearisation
) -> tuple[EventLog, SecretState]:
    findings = []
    for finding in state.findings:
        number = finding.event
        if not finding.unseen:
            seen = _observation(finding, linear)
            if number not in log.events:
                marks = (e for e in log.events.values() if _is_mark(e, finding, seen, linear))
                number = max((e.number for e in marks), default=0)
            if number:  # no fault sways this test, so its suspects take the place of any others
                seen = replace(seen, score=max(finding.score, log.events[number].found.score or 0))
            log, number = log.updated(number, seen) if number else log.reported(seen, finding.first)
        findings.append(replace(finding, event=number))
    return log, replace(state, findings=tuple(findings))


def _observation(finding: SecretFinding, linear: Linearisation) -> Observation:
    grid = linear.options.grid
    biases = {int(grid.network.bus_id[node]): bias for node, bias in finding.biases.items()}
    attack = attack_observation(linear, biases, finding.score)
    if finding.stuck is None:
        return replace(attack, follows_secret=True)
    text = f"the device on {grid.branch_label(finding.stuck)} did not move"
    return Observation("device", text, list(biases), [], [finding.stuck], score=finding.score)


def _is_mark(
    event: Event, finding: SecretFinding, seen: Observation, linear: Linearisation
) -> bool:
    return (
        event.found.cause in ("attack", "ambiguous")
        and event.last >= finding.first
        and not buses_of(linear.options.grid, event).isdisjoint(seen.suspect_buses)
    )
