"""The sections of each RAW version in their order, and the fields of each line of a record.

Tables and fields have their RAWX names. Every field of the format is listed: one that starts
with `-` is ignored, since it cannot change a flow or its whole record is reported. The others
are checked, and a record that does not fit them shows that a section is out of place.
"""

Layout = dict[str, tuple[str, ...]]

OLDEST, NEWEST = 23, 36
# One version for each layout. Those between differ in nothing that is read here.
DISTINCT_VERSIONS = (23, 26, 28, 30, 33, 34, 35, 36)


def _numbered(pattern: str, last: int, first: int = 1) -> str:
    return " ".join(pattern.replace("#", str(number)) for number in range(first, last + 1))


_OWNERS = _numbered("-o# -f#", 4)
_HEADER = "ic sbase rev -xfrrat -nxfrat -basfrq -title1 -title2"
_SUBSTATIONS = {
    "sub": ("isub -name -lati -long -srg",),
    "subnode": ("inode -name ibus stat -vm -va",),
    # Version 36 has the name of a set of ratings in place of the three ratings.
    "subswd": ("inode jnode swdid -name -type stat -nstat -xpu -rate1 -rate2 -rate3",),
    "subterm": ("ibus inode type jbus kbus eqid",),
}
# Tables that are no section of their own in a RAW file.
PARTS: Layout = {"caseid": (_HEADER,), **_SUBSTATIONS}


def layout_of(version: int) -> Layout:
    """Each section of a version, with the fields of each line of its records."""

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    def node(name: str) -> tuple[str, str]:
        """Version 34 added a node at the end of some lines, and 35 moved it to the middle."""
        return since(35, f"-{name}"), f"-{name}" if version == 34 else ""

    def winding(n: int) -> str:
        more, (middle, last) = since(34, _numbered(f"-wdg{n}rate#", 12, 4)), node("node#")
        return (
            f"windv# nomv# ang# wdg#rate1 wdg#rate2 wdg#rate3 {more} cod# -cont# {middle} "
            f"-rma# -rmi# -vma# -vmi# -ntp# tab# -cr# -cx# -cnxa# {last}"
        ).replace("#", str(n))

    def bridge(end: str) -> str:
        middle, last = node("nd#")
        return (
            f"ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# -stp# ic# {middle} "
            f"-if# -it# -id# xcap# {last}"
        ).replace("#", end)

    def converter(end: str) -> str:
        middle, last = node("nreg#")
        return (
            "ibus# type# mode# dcset# acset# aloss# bloss# minloss# -smax# -imax# -pwf# "
            f"-maxq# -minq# vsreg# {middle} -rmpct# {last}"
        ).replace("#", end)

    middle, last = node("nreg")
    more_rates = since(34, _numbered("-rate#", 12, 4))
    name = since(36, "-name")
    bus = "ibus ide pl ql gl bl area vm va name baskv zone"
    bus = since(24, "ibus name baskv ide gl bl area zone vm va -owner", bus)
    bus = since(31, "ibus name baskv ide area zone owner vm va nvhi nvlo -evhi -evlo", bus)
    blocks = _numbered(since(35, "-s# -n# -b#", "-n# -b#"), 8)
    switched = (
        f"ibus {since(35, 'shntid')} modsw {since(32, '-adjm stat')} -vswhi -vswlo -swreg {middle} "
        f"{since(30, '-rmpct')} {since(29, 'rmidnt')} binit {name} {blocks} {last}",
    )
    sections: dict[str, tuple[str, ...]] = {
        "bus": (bus,),
        "load": (
            "ibus loadid stat -area -zone pl ql ip iq yp yq -owner -scale -intrpt "
            + since(34, f"dgenp dgenq dgenm -loadtype {name}"),
        ),
        "fixshunt": (f"ibus shntid stat gl bl {name}",),
        "voltagedroop": ("name status -regbus -qdb -qmin -qmax -vdblow -vdbhigh -vlow -vhigh",),
        "generator": (
            f"ibus machid pg qg qt qb vs ireg {middle} mbase -zr -zx -rt -xt -gtap stat -rmpct "
            f"pt pb {since(35, '-baslod')} {_OWNERS} wmod -wpf {last} "
            f"{since(36, '-droopname')} {name}",
        ),
        "swdratset": (f"rsetnam -desc {_numbered('-rate#', 12)}",),
        "acline": (
            f"ibus jbus ckt rpu xpu bpu {since(34, 'label')} rate1 rate2 rate3 {more_rates} "
            f"{since(27, '', 'ratio angle')} gi bi gj bj stat {since(36, 'bp')} "
            f"{since(31, '-met')} -len {_OWNERS}",
        ),
        "sysswd": (
            f"ibus jbus ckt -xpu {since(36, 'rsetnam', f'-rate1 -rate2 -rate3 {more_rates}')} "
            "stat -nstat -met -stype -name",
        ),
        "transformer": (
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 -nmet -name stat {_OWNERS} -vecgrp zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *map(winding, (1, 2, 3)),
        ),
        "adjustment": ("ibus jbus ckt icont -rma -rmi -vma -vmi -step tab1 cntrl -cr -cx",),
        "area": ("iarea -isw -pdes -ptol -arname",),
        "twotermdc": (
            "name mdc rdc setvl vschd -vcmod rcomp -delti -met -dcvmin -cccitmx -cccacc",
            *map(bridge, "ri"),
        ),
        "vscdc": (f"name mdc rdc {_OWNERS}", *map(converter, "12")),
        **({} if version >= 31 else {"swshunt": switched}),
        "impcor": ("itable tap refact imfact",),
        "ntermdc": ("name nconv ndcbs ndcln mdc -vconv -vcmod -vconvn",),
        "msline": (f"-ibus -jbus mslid -met {_numbered('-dum#', 9)}",),
        "zone": ("izone -zoname",),
        "iatrans": ("arfrom arto -trid -ptran",),
        "owner": ("iowner -owname",),
        "facts": (
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx -vsmx -imx -linx "
            "-rmpct -owner -set1 -set2 -vsref -fcreg -nreg -mname",
        ),
        "swshunt": switched,
        "gne": ("name stat",),
        "indmach": (
            f"ibus imid stat -scode -dcode -area -zone -owner {name} -tcode -bcode -mbase -ratekv "
            "-pcode -pset -hconst -aconst -bconst -dconst -econst -ra -xa -xm -r1 -x1 -r2 -x2 -x3 "
            "-e1 -se1 -e2 -se2 -ia1 -ia2 -xamult",
        ),
        "loadtype": ("name -desc",),
        "interface": (f"name -inum -type {_numbered('-ratmax#', 12)} {_numbered('-ratmin#', 12)}",),
        "itfelmt": ("name -type -inum -jnum -knum -namid -dirctn -imet -weight",),
        "sub": _SUBSTATIONS["sub"],
    }
    first = {"load": 24, "transformer": 27, "vscdc": 29, "fixshunt": 31, "gne": 31}
    first |= {"indmach": 33, "sysswd": 34, "sub": 34}
    first |= dict.fromkeys(("voltagedroop", "swdratset", "loadtype", "interface", "itfelmt"), 36)
    if version >= first["transformer"]:
        del sections["adjustment"]
    return {table: lines for table, lines in sections.items() if version >= first.get(table, 0)}
