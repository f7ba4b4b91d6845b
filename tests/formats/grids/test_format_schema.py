import logging
import math

import numpy as np

from gridmtd.formats.grids.assembly import Assembly, calling
from gridmtd.formats.grids.format_schema import Attributes, FormatSchema
from gridmtd.formats.grids.omissions import Affects

SCHEMA = FormatSchema(
    {"pump": Attributes(ac="q_*", cost="wear", modelled="p"), "contract": Affects.COST},
    ignored_tables="res_*",
    ignored_attributes="colour",
)


def test_all_that_is_set_and_not_declared_is_named_most_serious_first():
    grid = Assembly("test", 100)
    SCHEMA.report(grid, "contract", {"c": {}})
    SCHEMA.report(grid, "res_pump", {"a": {"p": 1}})
    pumps = {
        "a": {"p": 5, "colour": "red", "wear": np.False_, "q_min": 1, "q_max": 2, "lag": 1.0},
        "b": {"p": 5, "colour": "red", "wear": math.nan, "q_min": None, "lag": 0.0},
    }
    SCHEMA.report(grid, "pump", pumps, {"lag": 1.0})
    SCHEMA.report(grid, "flywheel", {7: {}})
    assert [notice.partition(": ")[2] for notice in grid.omissions.notices()] == [
        "the lag setting of pump b; flywheel 7.",
        "the q_min, q_max setting of pump a.",
        "contract c.",
    ]


def test_a_tool_neither_logs_nor_leaves_logging_changed(caplog):
    handlers = logging.getLogger().handlers[:]
    with calling("tool"):
        logging.getLogger().addHandler(logging.StreamHandler())
        logging.getLogger("another.library").error("chatter")
    logging.getLogger("user").error("heard")
    assert caplog.messages == ["heard"]
    assert logging.getLogger().handlers == handlers
