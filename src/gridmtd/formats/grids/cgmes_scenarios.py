"""Choosing one scenario from a CGMES set that holds several times, or several versions.

Files of one profile that describe the same objects are alternatives, and only one of them may be
read: PowSyBl would otherwise mix them. Files of one profile for different areas all belong.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from gridmtd.errors import InputError, listed
from gridmtd.formats.grids.archives import MAX_LISTED, Member, members_called
from gridmtd.formats.grids.cgmes_headers import ModelHeader, header_of, utc_time

# Two files are alternatives if they share more than this part of the smaller one's objects. Two
# areas share only a few, such as base voltages.
_MIN_OVERLAP = 0.5
_STATES = ("SSH", "SV")  # which hold for one time alone, while equipment and topology last
_CLOCK = re.compile(r"T?(\d\d?):?(\d\d)(?::00)?Z?", re.IGNORECASE)
_DAY = re.compile(r"\d{4}-?\d\d-?\d\d")

Alternatives = list[ModelHeader]


def one_scenario(
    members: Sequence[Member], choices: Sequence[str]
) -> tuple[list[Member], list[str]]:
    """The files to read, and notices. A choice is a time, a version as `v2`, or a file's name."""
    headers = [header_of(member) for member in members]
    differences = [each.member.name for each in headers if each.is_difference]
    if not (headers := [each for each in headers if not each.is_difference]):
        raise InputError("it holds only difference models; ask its sender for the full model")
    every = _alternatives(headers)
    groups = every
    for word in choices:
        groups = _narrowed_by_choice(groups, word)
    groups = _follow_dependencies(groups, headers)
    if any(len(group) > 1 for group in groups):
        raise _ambiguity_error(groups, choices)
    kept = {group[0] for group in groups}
    chosen = [each for each in headers if each in kept]
    picked = any(len(group) > 1 for group in every)
    notices = _notices(chosen, len(members) if picked else 0)
    if differences:
        notices.append(
            f"The changes in difference model {listed(differences, 3)} are not applied. If they "
            "should be, ask the sender for the full model."
        )
    return [each.member for each in chosen], notices


def _alternatives(headers: Sequence[ModelHeader]) -> list[Alternatives]:
    """Group the files that describe the same objects in the same profile."""
    groups: list[tuple[Alternatives, set[str]]] = []
    for header in headers:
        lone = not header.kind or sum(_same_profile(header, each) for each in headers) == 1
        objects = set() if lone else header.objects()
        for group, known in groups:
            if _same_profile(header, group[0]) and (
                len(objects & known) > _MIN_OVERLAP * min(len(objects), len(known))
            ):
                group.append(header)
                break
        else:
            groups.append(([header], objects))
    return [group for group, _ in groups]


def _same_profile(one: ModelHeader, other: ModelHeader) -> bool:
    """Whether two files are of one profile. Core, operation and short-circuit EQ files are not."""
    return one.kind == other.kind and (one.kind != "EQ" or bool(one.profiles & other.profiles))


def _narrowed_by_choice(groups: list[Alternatives], word: str) -> list[Alternatives]:
    """Keep the files that fit a time, a version or a name.

    A group in which no file fits stays as it is, unless the word is a time.
    """
    headers = [each for group in groups for each in group]
    if times := {time for time in _times(groups) if _is_time(word, time)}:
        several = len(_times(groups)) > 1
        return [left for group in groups if (left := _files_for_times(group, times, several))]
    number = re.fullmatch(r"v0*(\d+)", word, re.IGNORECASE)
    fitting = [each for each in headers if number and each.version == number[1]]
    if not fitting:
        called = members_called([each.member for each in headers], word)
        fitting = [each for each in headers if each.member in called]
    if not fitting:
        raise InputError(
            f"it has no time, version or file {word!r}; its scenario times are "
            f"{_times_text(_times(groups)) or 'not given'}"
        )
    return [[each for each in group if each in fitting] or group for group in groups]


def _files_for_times(group: Alternatives, times: set[datetime], several: bool) -> Alternatives:
    """The files for those times. A solution for another time is left out."""
    if fitting := [each for each in group if each.time in times]:
        return fitting
    if group[0].kind == "SSH" and len({each.time for each in group}) > 1:
        raise InputError(
            f"the area of {group[0].member.name} has no SSH file for {_times_text(times)}, only "
            f"for {_times_text(each.time for each in group)}; add it, or choose another time"
        )
    return [] if group[0].kind == "SV" and several else group


def _is_time(word: str, time: datetime) -> bool:
    if clock := _CLOCK.fullmatch(word):
        return (time.hour, time.minute) == (int(clock[1]), int(clock[2]))
    given = utc_time(word)
    if given and _DAY.fullmatch(word):
        return given.date() == time.date()
    return given in (time, time.replace(microsecond=0))


def _follow_dependencies(
    groups: list[Alternatives], every: list[ModelHeader]
) -> list[Alternatives]:
    """Narrow the groups by each header's `DependentOn` references, until nothing changes."""
    while True:
        left = [each for group in groups for each in group]
        excluded = {each.identifier for each in every} - {each.identifier for each in left}
        needed = {name for group in groups if len(group) == 1 for name in group[0].depends_on}
        settled = []
        for group in groups:
            consistent = [each for each in group if not each.depends_on & excluded]
            if not consistent and group[0].kind == "SV":
                continue  # the solution of another scenario
            # A single solution must not pick among set-points, or the choice would be silent.
            wanted = [e for e in group if e.identifier in needed and e.kind != "SSH"]
            settled.append(wanted if wanted and len(left) < len(every) else consistent or group)
        if settled == groups:
            return groups
        groups = settled


def _times(groups: list[Alternatives]) -> set[datetime]:
    """The times that a user can choose: those of the states, and of any alternatives."""
    return {
        each.time
        for group in groups
        for each in group
        if each.time and (each.kind in _STATES or len(group) > 1)
    }


def _ambiguity_error(groups: list[Alternatives], choices: Sequence[str]) -> InputError:
    """Name what the alternatives differ in: time, else version, else name. States come first."""
    group = min((g for g in groups if len(g) > 1), key=lambda g: g[0].kind != "SSH")
    times, versions = {each.time for each in group}, {each.version for each in group}
    if len(times) > 1 and None not in times:
        what, options = "scenario times", [_iso_time(time) for time in sorted(filter(None, times))]
    elif len(versions) > 1 and all(map(str.isdecimal, versions)):
        what = f"versions of its {group[0].kind} profile"
        options = [f"v{version}" for version in sorted(versions, key=int)]
    else:
        what = f"{group[0].kind} files for the same equipment"
        options = [each.member.name for each in group]
    example = "".join(f"@{word}" for word in (*choices, options[-1]))
    return InputError(
        f"it holds {len(options)} {what}: {listed(options, MAX_LISTED)}. Choose one by adding it "
        f"to the case after an @, as in CASE{example}, or give only the files of one",
        "scenario",
        options,
    )


def _notices(chosen: list[ModelHeader], among: int) -> list[str]:
    """Say which files are read. `among` counts all the files, or is 0 if there was no choice."""
    times = {each.time for each in chosen if each.kind == "SSH" and each.time}
    notices = []
    if among:
        states = [each for each in chosen if each.kind == "SSH"] or chosen
        when = f", for {_times_text(times)}" if times else ""
        notices.append(
            f"{len(chosen)} of the {among} CGMES files are read, with "
            f"{listed((each.member.name for each in states), 3)}{when}."
        )
    if len(times) > 1:
        notices.append(
            f"The areas' set-points are for different times ({_times_text(times)}), so their "
            "exchanges may not agree."
        )
    return notices


def _times_text(times: Iterable[datetime | None]) -> str:
    return listed(map(_iso_time, sorted(set(filter(None, times)))), MAX_LISTED)


def _iso_time(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ" if time.second else "%Y-%m-%dT%H:%MZ")
