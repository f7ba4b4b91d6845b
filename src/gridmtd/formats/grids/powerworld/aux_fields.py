"""The fields that the reader models, under each name that PowerWorld has for them.

A slash joins the names of one field. The first is the legacy name, which the code goes by, and
the others are the concise name of version 19 and spellings of other writers.
"""

_AT_BUS = "BusNum BusName_NomVolt BusName BusNomVolt/NomkV "
_BETWEEN_BUSES = (
    "BusNum/BusNumFrom/BusNumRect BusNum:1/BusNumTo/BusNumInv "
    "BusName_NomVolt/NameNomkVFrom/NameNomkVRect BusName_NomVolt:1/NameNomkVTo/NameNomkVInv "
    "BusName/BusNameFrom BusName:1/BusNameTo BusNomVolt/NomkVFrom BusNomVolt:1/NomkVTo "
)
_IDENTIFIERS = "ObjectID Label AllLabels "
SIDES = ("Pri", "Sec", "Ter")  # the windings of a three-winding transformer


def located(name: str, location: int) -> str:
    """`LineX:1` is the field `LineX` at location 1, and location 0 has no suffix."""
    return f"{name}:{location}" if location else name


def _winding_fields(at: int) -> str:
    side, pair = SIDES[at], SIDES[at] + SIDES[at - 2]
    fields = {
        "BusNum3W": f"BusNum{side}/BusID{side}/{located('BusIdentifier', at)}",
        "LineStatus": f"Status{side}",
        "NomVolt3W": f"NomkV{side}/NomkVbase{side}/XFNomkVbase{side}",
        "LinePhase": f"Phase{side}",
        "XFMVABase": f"MVABase{pair}",
        "R3W": f"R{pair}",
        "X3W": f"X{pair}",
        "LineXFType": f"ControlType{side}",
        "XFAuto": f"AutoControl{side}",
        "XFTableNum": f"ImpCorrTable{side}",
    }
    ratings = (f"{located(f'LineMVA{side}', i)}/LimitMVA{x}{side}" for i, x in enumerate("ABC"))
    return " ".join(
        [
            *(f"{located(name, at)}/{concise}" for name, concise in fields.items()),
            f"R3W:{at + 3}/Rbase{pair} X3W:{at + 3}/Xbase{pair} Tap3W:{at + 1}/TapFixed{side}",
            f"{located('Tap3W', at and at + 3)}/Tap{side}/TapVariable{side}",
            *ratings,
        ]
    )


def _converter_fields(at: int) -> str:
    end = ("From", "To")[at]
    names = ("DCMode", "DCSet", "ACMode", "ACSet", "ALoss", "BLoss", "MinLoss")
    regulated = f"{located('GenRegNum', at)}/RegBusNum{end}"
    return " ".join([*(f"{located(name, at)}/{name}{end}" for name in names), regulated])


_FIELDS = {
    "bus": (
        "BusNum/Number BusName/Name BusNomVolt/NomkV BusName_NomVolt/NameNomkV BusSlack/Slack "
        "BusCat/Type BusStatus/Status BusPUVolt/Vpu BusKVVolt/kV BusAngle/Vangle BusRad/Vrad "
        "BusG:1/NomG BusB:1/NomB BusG/ActG BusB/ActB AreaNum/AreaNumber ZoneNum/ZoneNumber "
        "BusVoltLimHigh:1/LimitHighA/BusVMax BusVoltLimLow:1/LimitLowA/BusVMin "
        "BusLoadMW/LoadMW BusLoadMVR/LoadMvar/LoadMVR BusGenMW/GenMW BusGenMVR/GenMvar/GenMVR "
        "BusSS/ShuntMvar"
    ),
    "gen": _AT_BUS
    + (
        "GenID/ID GenStatus/Status GenMW/MW GenMWSetPoint/MWSetPoint GenMVR/Mvar "
        "GenMvrSetPoint/MvarSetPoint GenMWMax/MWMax GenMWMin/MWMin GenMVRMax/MvarMax "
        "GenMVRMin/MvarMin GenVoltSet/VoltSet GenRegNum/RegBusNum GenAVRAble/AVR "
        "GenMVABase/MVABase GenCostModel/CostModel GenFuelCost/FuelCost GenFixedCost/FixedCost "
        "GenVariableOM/VariableOM GenIOA/IOA GenIOB/IOB GenIOC/IOC GenIOD/IOD "
        "BidCurve/GenBidMWHR"
    ),
    "load": _AT_BUS
    + (
        "LoadID/ID LoadStatus/Status LoadMW/MW LoadMVR/Mvar LoadSMW/SMW LoadSMVR/SMvar "
        "LoadIMW/IMW LoadIMVR/IMvar LoadZMW/ZMW LoadZMVR/ZMvar DistStatus DistMWInput "
        "DistMvarInput DistMW DistMvar"
    ),
    "shunt": _AT_BUS
    + (
        "ShuntID/ID SSStatus/Status/ShuntStatus SSCMode/ShuntMode AutoControl "
        "SSNMW/MWNom/ShuntMW SSNMVR/MvarNom/ShuntMVR SSAMW/MW SSAMVR/Mvar"
    ),
    "branch": _BETWEEN_BUSES
    + (
        "LineCircuit/Circuit BranchDeviceType LineXfmr/IsXF LineStatus/Status "
        "SeriesCapStatus/ByPass LineR/R LineX/X LineC/B LineG/G LineR:1/Rxfbase LineX:1/Xxfbase "
        "LineC:1/Bxfbase LineG:1/Gxfbase LineAMVA/LimitMVAA LineAMVA:1/LineBMVA/LimitMVAB "
        "LineAMVA:2/LineCMVA/LimitMVAC LineTap/Tap/LineXFRatio LineTap:1/Tapxfbase "
        "LinePhase/Phase LineTapPhase/TapPhase XFMVABase XFNominalKV/XFNomkVbaseFrom "
        "XFNominalKV:1/XFNomkVbaseTo XFFixedTap/TapFixedFrom XFFixedTap:1/TapFixedTo "
        "XfrmerMagnetizingG/Gmag XfrmerMagnetizingB/Bmag XfrmerMagnetizingG:1/Gmagxfbase "
        "XfrmerMagnetizingB:1/Bmagxfbase LineXFType/ControlType XFAuto/AutoControl "
        "XFTableNum/ImpCorrTable LineShuntMW LineShuntMVR LineShuntMW:1 LineShuntMVR:1 "
        "LineLimAmp/LimitAmpsA LineLimAmp:1/LimitAmpsB LineLimAmp:2/LimitAmpsC"
    ),
    "lineshunt": _BETWEEN_BUSES
    + (
        "LineCircuit/Circuit BusNum:2/BusNumLoc BusName_NomVolt:2 LineShuntID/ID "
        "LineShuntStatus/Status LineShuntMW:3/MWNom LineShuntMVR:3/MvarNom LineShuntMW:2/G "
        "LineShuntMVR:2/B"
    ),
    "multisectionline": _BETWEEN_BUSES + "LineCircuit/Circuit MSLineStatus/Status",
    "3wxformer": (
        "LineCircuit/Circuit BusName_NomVolt:4 BusNum3W:3/BusNumStar/BusIDStar/BusIdentifier:3 "
        "3WXFMagnetizingG/Gmag 3WXFMagnetizingB/Bmag 3WXFMagnetizingG:1/Gmagbase "
        "3WXFMagnetizingB:1/Bmagbase "
    )
    + " ".join(map(_winding_fields, range(3))),
    "dctransmissionline": _BETWEEN_BUSES
    + (
        "DCLID/LineCircuit/Circuit/ID LineStatus/Status DCLMode/Mode/ControlMode "
        "DCLSetPoint/SetPoint DCLSetPointMag/SetPointMag DCLSetPointSpecifiedEnd/SetPointEnd "
        "DCLSetVolt/SetVolt/VoltSet DCLR/R DCRComp/RComp NumBridges NumBridges:1 DCBaseAC "
        "DCBaseAC:1 DCRC DCRC:1 DCXC DCXC:1 DCLAlphaMin DCLAlphaMax DCLGammaMin DCLGammaMax "
        "DCLRTR DCLITR DCLRTAP DCLITAP DCLRTMN DCLITMN"
    ),
    "vscdcline": _BETWEEN_BUSES
    + "DCName/Name LineStatus/Status DCLR/R "
    + " ".join(map(_converter_fields, range(2))),
    "sim_solution_options": "MVABase/SBase",
    "sim_solution_options_value": "VariableName/Option ValueField/Value",
}

# For each type of object, the legacy name that each name in lower case stands for.
FIELDS = {
    kind: {
        name.lower(): names.partition("/")[0]
        for names in (_IDENTIFIERS + fields).split()
        for name in names.split("/")
    }
    for kind, fields in _FIELDS.items()
}
FIELDS["transformer"] = FIELDS["branch"]

# Two ways to give one quantity. A later section's value replaces an earlier one of either.
ALTERNATIVES = (
    {"GenMW", "GenMWSetPoint"},
    {"GenMVR", "GenMvrSetPoint"},
    {"LoadMW", "LoadSMW"},
    {"LoadMVR", "LoadSMVR"},
    {"LineTap", "LineTap:1"},
    {"DCLSetPoint", "DCLSetPointMag"},
)
