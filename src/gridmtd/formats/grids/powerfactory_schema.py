"""What the model takes from a DGS file's classes and attributes, and what it leaves out."""

from gridmtd.formats.grids.assembly import Assembly, Fields
from gridmtd.formats.grids.dgs_tables import DgsTables
from gridmtd.formats.grids.format_schema import Attributes, FormatSchema
from gridmtd.formats.grids.omissions import Affects

# The classes that PowSyBl keeps under their own names, and what each is.
EQUIPMENT = {
    "ElmLne": "line",
    "ElmTr2": "transformer",
    "ElmTr3": "transformer",
    "ElmZpu": "common impedance",
    "ElmSym": "machine",
    "ElmAsm": "machine",
    "ElmGenstat": "static generator",
    "ElmXnet": "external grid",
    "ElmLod": "load",
    "ElmLodmv": "load",
    "ElmShnt": "shunt",
    "ElmVsc": "converter",
}
_LIMITS = ("fline", "ratfac", "vmax", "vmin")  # attributes that change no flow
_POWER = "mode_inp [pqs][gl]ini* cos[gl]ini pf_recap"
_MACHINE = Attributes(
    modelled=f"{_POWER} ngnum i_mot scale0 usetp [ia]v_mode ip_ctrl bustp P???_uc [qQ]_m?? iqtype "
    "pQlimType sgn cosn",
    ignored="cCategory cSubCategory cQ_m?? P_max Kpf",
)
_TAP_CONTROL = "ntrcn t?ldc imldc i_rem p_rem p_cub tapctrl ictrlside ?setp ?sp_low ?sp_up"
_SCHEMA = FormatSchema(
    {
        "ElmNet": Attributes(ignored="frnom pDiagram"),
        "ElmZone": Attributes(),
        "ElmTerm": Attributes(
            modelled="uknom systype", ignored="iUsage unknom iminus vtarget vm?? cpZone cpArea"
        ),
        "ElmCoup": Attributes(modelled="on_off", ignored="aUsage nphase nneutral"),
        "StaSwitch": Attributes(modelled="on_off", ignored="aUsage iUse"),
        "StaCubic": Attributes(modelled="obj_id obj_bus", ignored="it2p? cterm"),
        "ElmLne": Attributes(modelled="dline nlnum", ignored="fline inAir pStoch"),
        "TypLne": Attributes(
            modelled="[rxbcgt]line frnom systp nlnph",
            ignored="?line0 uline sline InomAir [ac]ohl_ Ithr tmax rtemp nneutral mlei",
        ),
        "ElmTow": Attributes(
            modelled="pGeo* plines*", ignored="ngeo i_dist dpolar* pCon_* sag_* ctransp*"
        ),
        "ElmTr2": Attributes(
            modelled=f"nntap ntnum mTaps* {_TAP_CONTROL}", ignored="i_auto ratfac cgnd_?"
        ),
        "ElmTr3": Attributes(
            modelled=f"n3tap_? nt3nm mTaps* iMeasTap {_TAP_CONTROL}", ignored="i_auto_hl"
        ),
        "TypTr2": Attributes(
            modelled="strn utrn_? uktr pcutr curmg pfe itrd? itapch tap_side dutap phitr nntap0 "
            "ntpm? nt2ph dphitap",
            ignored="frnom u[kr]0tr tr2cn_? nt2ag zx0hl_?",
        ),
        "TypTr3": Attributes(
            modelled="strn3_? utrn3_? uktr3_? pcut3_? curm3 pfe du3tp_? ph3tr_? n3t??_? i3loc",
            ignored="u[kr]0?? tr3cn_? nt3ag_?",
            ac="itapos",
        ),
        "ElmZpu": Attributes(modelled="Sn [rx]_pu* [gb][ij]_pu nphases"),
        **dict.fromkeys(("ElmSym", "ElmAsm", "ElmGenstat"), _MACHINE),
        "ElmXnet": Attributes(
            modelled=f"{_POWER} bustp usetp phiini Pmin_uc MaxS cQ_m??",
            ignored="snss* ikss* rntxn* z2tz1* K Kpf",
        ),
        **dict.fromkeys(
            ("ElmLod", "ElmLodmv"),
            Attributes(modelled=f"{_POWER} scale0", ignored="i_scale classif"),
        ),
        "ElmShnt": Attributes(
            ac="iswitch",
            modelled="shtype ushnm qcapn ncap? gparac bcap [rx]rea",
            ignored="systp ctech mode_inp qrean qtotn tandc fres grea* imldc ?setp_m? "
            "iQorient ilcph",
        ),
        "ElmVsc": Attributes(modelled="Unom [upq]setp Pnold P_max"),
        **dict.fromkeys(("ElmStactrl", "ElmSvs"), Affects.AC),
    },
    # Folders, drawings, protection, dynamic models, and types that PowSyBl looks up.
    ignored_tables="General Int* Set* Com* Blk* Rel* Opt* Rnd* Sta* Typ* ChaVec ElmSite ElmBay "
    "ElmSubstat ElmTrfstat ElmBranch ElmArea ElmFeeder ElmBoundary ElmComp ElmDsl ElmFile "
    "ElmRelay ElmPhi* ElmSecctrl ElmTapctrl",
    ignored_attributes="OP loc_name for_name chr_name fold_id typ_id outserv desc* sernum constr "
    "manuf phtech icolor [bcmns]:*",  # the last are results
)
_DEFAULTS = {"curscale": 1, "gscale": 1}


def report_powerfactory_omissions(tables: DgsTables, kept: set[str], grid: Assembly) -> None:
    """Report what the file sets and the model lacks. `kept` are the IDs in PowSyBl's network."""
    on_dc_side = _dc_lines(tables)
    for table, rows in tables.rows.items():
        live = {_name(key, row): row for key, row in rows.items() if not row.get("outserv")}
        if table == "ChaRef":  # a characteristic, under the name of the attribute that it varies
            varied = (name for name in live if not name.startswith(_LIMITS))
            grid.not_modelled("the characteristic of", varied)
            continue
        _SCHEMA.report(grid, table, live, _DEFAULTS)
        if table in EQUIPMENT:
            lost = [name for name in live if name not in kept and name not in on_dc_side]
            affects = Affects.AC if table == "ElmShnt" else Affects.DC
            grid.not_modelled(f"the incomplete or unusual {EQUIPMENT[table]}", lost, affects)
    grid.not_modelled("the ratings of", ["lines and transformers"], Affects.COST)


def _dc_lines(tables: DgsTables) -> set[str]:
    """The names of the lines at a converter's DC terminals, which are part of its link."""
    cubicles, lines = tables["StaCubic"].values(), tables["ElmLne"]
    poles = {
        c.get("fold_id")
        for c in cubicles
        if c.get("obj_id") in tables["ElmVsc"] and c.get("obj_bus")
    }
    keys = {c.get("obj_id") for c in cubicles if c.get("fold_id") in poles}
    return {_name(key, row) for key, row in lines.items() if key in keys}


def _name(key: str, row: Fields) -> str:
    return str(row.get("loc_name", key))
