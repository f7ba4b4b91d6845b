"""What becomes of the objects, fields and script commands that the reader does not model.

Patterns are in lower case. A field goes by its name without its location, since the other
locations of a modelled field, such as `LineX:2`, are computed from it.
"""

from gridmtd.formats.grids.format_schema import Attributes, FormatSchema
from gridmtd.formats.grids.omissions import Affects
from gridmtd.formats.grids.powerworld.aux_fields import FIELDS


def schema_name(field: str) -> str:
    return field.lower().partition(":")[0]


def _attributes(kind: str, ignored: str, ac: str = "", cost: str = "") -> Attributes:
    modelled = set(map(schema_name, FIELDS[kind]))
    return Attributes(ac, cost, " ".join(sorted(modelled)), ignored)


# Flows and losses, further ratings, and the settings of controls that have a notice of their own.
_FLOWS = (
    "linemw* linemvr* linemva* lineamp* lineloss* linepercent* linemax* linelim* line?mva "
    "mwfrom mwto mvarfrom mvarto mvafrom mvato amps* loss* percent* "
)
_TAP_CONTROL = (
    "xfreg* xftapm* xftappos xfstep xfconfig* xfopf* xf*ldcrcc regmax* regmin* regtarget* "
    "tapmax* tapmin* tapstep* tappos* uselinedrop* rcomp* xcomp* "
)
_BRANCH = _attributes(
    "branch",
    _FLOWS + _TAP_CONTROL + "normlinestatus consolidat* openorclose* lineisseriescap "
    "linelength* linemeter linemcmva linelp* branchseq* branchmon* branchvpu* branchclose* "
    "branchgroup* monbranch* xftable* xfnominaltapratio xfisautoxf faopen* lockout sign zmag zang "
    "section partofckt mslinecircuit lsline* lineparallel*",
)

SCHEMA = FormatSchema(
    {
        "bus": _attributes(
            "bus",
            "buse busf buslongname busequiv bus*mc[cel]* busrg* busneighbor* "
            "busvoltl* busisstarbus isstarbus busmismatch* mismatch* busnet* busloadnum "
            "busloadmva busssmw usespecificlimits topologybustype genm[vw]?* "
            "gennum ss* loadnet* distm* branchnum numberofconnections",
        ),
        "gen": _attributes(
            "gen",
            "genrmpct regfactor genparfac partfact genenforcemwlimits enforcemwlimit "
            "genusecapcurve usecapcurve reactivecapability genz[rx] gen[rx] genstep* step[rx] "
            "steptap gen[rx]ldcrcc rcomp xcomp genwindpowerfactor windcontmodepf govresplimit "
            "genfueltype fueltype* gentotalfixedcosts gencostcurvepoints genbidmw genmworg* "
            "genmwramp* genlpmw genopf* genpostctg* genseq* genneutral* geneia* gendate* "
            "genregname genregpuvolt genmva voltsettol buscat gengsu* gen[im]cost genprodcost* "
            "genlp* genlmp* gen*range genm*percent capcurve*",
            ac="genuseldcrcc uselinedrop *windcont*mode voltagedroopcontrol dcname",
            cost="gencostmultiplier costmultiplier genextra*",
        ),
        "load": _attributes(
            "load",
            "interruptible genmwm[ai][xn] mwm[ai][xn] distmwm[ai][xn] distunittype* loadmodelgroup "
            "distributionequivalent* loadseq* loadmva mva loadnet* netmw netmvar *mvabase "
            "genbid* bidcurve genfixedcost",
            cost="*benefitmodel gencostmultiplier genextraomcost",
        ),
        "shunt": _attributes(
            "shunt",
            "ssblock* block* ssreg* ssv* ssm[ai][xn]mvr ssinner* ssseq* svc* desiredvoltage "
            "usevdesiredhigh reg* volt* *continuous* fullcapacityswitch innerpowerflow "
            "mvarnomm[ai][xn]* customcontrol*",
            ac="statusbranch",
        ),
        "branch": _BRANCH,
        "transformer": _BRANCH,
        "lineshunt": _attributes("lineshunt", ""),
        "multisectionline": _attributes(
            "multisectionline", _FLOWS + "bus busint* msline* allowmixed* linemeter linelength*"
        ),
        "3wxformer": _attributes(
            "3wxformer",
            _FLOWS + _TAP_CONTROL + "busname3w step3w 3wvecgrp linemeter *star",
        ),
        "dctransmissionline": _attributes(
            "dctransmissionline",
            _FLOWS + "dclalpha dclgamma dcl?tmx dcstep dcmargin dcmodeswitchvolt dcvmin dcaloss "
            "dclmeter dclm[ai][xn]setvl dcllp* dclmw dclmvr dcname",
            ac="*rect *inv",
            cost="dcltransmissioncharge",
        ),
        "vscdcline": _attributes(
            "vscdcline", _FLOWS + "genmvrm[ai][xn] mvarm[ai][xn]* genr* imax* smax* pwf* dclmw"
        ),
        **dict.fromkeys(("voltagecontrolgroup", "voltagedroopcontrol"), Affects.AC),
        **dict.fromkeys(("genbid", "loadbid", "limitcost"), Affects.COST),
    },
    # Groupings, monitoring, options, other studies, and tables that count only where named.
    ignored_tables=(
        "area* superarea* zone* owner substation balancingauthority* datamaintainer island "
        "pwcaseinformation casecomment limit* ratingset* interface* nomogram* buspair "
        "injectiongroup partpoint* contingency* globalcontingency* ctg* violationctg* remedial* "
        "gic* model* filter condition custom* calculatedfield datacheck* objectgroup supplemental* "
        "postpowerflow* *mwtransaction* reactivecapability xfcorrection "
        "loadmodelgroup mutualimpedance fault weatherstation xycurve* *options *options_value "
        "ts* machinemodel_* exciter_* governor_* stabilizer_*"
    ),
    # Labels, places, groupings, monitoring, saved results, and the data of other studies.
    ignored_attributes=(
        "name selected* objectmemo memo whoami labelappend custom[!c]* calcfield* datacheck* "
        "datamaintainer* objectgroup* ems* area* zone* sub* own* ba banum* baname saname island* "
        "latitude* longitude* utm* datum route cluster* priority lsname limit* monitor* *monele "
        "metered* statusnormal* busname* nomkv* busnomvolt buspuvolt buskvvolt busangle vpu* "
        "vangle* regbus* dclossmultiplier busscale genagcable agc genunittype unittype* ge[!n]* "
        "genormstatus gic* ts* ctg* opf* lpopf* pvmon* qv* timedomain* usedelay usesecregrange "
        "movedelay stepstomove breakerdelay conditioningavailable temperaturelimit* fault* sens* "
        "weather* casevoltagetarget* trainer* dsdisable* abc* flt* harmonics* opendss* "
        "odobjectstring region* *sens[pqv]* bussens* buslosssens* buspenaltyfactor *ptdf* *lodf* "
        "[ew]tlr busmc* busowner* devowner* derived* *online onlineint *outage* fixednumbus "
        "breakergroupnum containedindiff* isopfcontrol powerfactor radialend referencedistance"
    ),
)
DEFAULTS = {"gencostmultiplier": 1, "costmultiplier": 1, "mwsetside": "ac side"}

# Commands that leave the network as it is. Any other gets a notice.
SCRIPTS = FormatSchema(
    {},
    ignored_tables=(
        "entermode newcase log* save* write* select* unselect* solvepowerflow resettoflatstart "
        "casedescription* setcurrentdirectory exitprogram updateislandsandbusstatus calculate* "
        "ctgsolveall ctgautoinsert ctgclear* ctgwrite* ctgsetasreference clearpowerflow*"
    ),
)
