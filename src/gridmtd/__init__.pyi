# The public names. This is the only list of them: `__init__.py` reads it.

from .api.assess import assess as assess
from .api.calibrate import calibrate as calibrate
from .api.check import check as check
from .api.cost import cost as cost
from .api.info import info as info
from .api.matrices import measurement_matrix as measurement_matrix
from .api.matrices import stealthy_space as stealthy_space
from .api.monitor import monitor as monitor
from .api.moves import apply_move as apply_move
from .api.moves import load_move as load_move
from .api.output import save as save
from .api.plan import cost_curve as cost_curve
from .api.plan import plan as plan
from .api.schedule import schedule as schedule
from .api.simulate import simulate as simulate
from .detection.assessment import Assessment as Assessment
from .errors import GridMtdError as GridMtdError
from .errors import InputError as InputError
from .errors import NoAnswerError as NoAnswerError
from .formats.grids.cases import load as load
from .model.calibration import Calibration as Calibration
from .model.candidate import Candidate as Candidate
from .model.grid import Grid as Grid
from .model.meters import Meters as Meters
from .model.move import Move as Move
from .monitoring.checking.check_result import Check as Check
from .monitoring.sequential.monitor_result import Monitoring as Monitoring
from .paper.findings import Reproduction as Reproduction
from .paper.reproduction import reproduce as reproduce
from .planning.planner import Plan as Plan
from .planning.schedules.move_sequence import Schedule as Schedule
from .report import figures as figures
from .stealth.space import StealthySpace as StealthySpace
from .stealth.survey import Info as Info
from .studies.own_trials import Trial as Trial
from .studies.pricing import Cost as Cost
from .studies.simulation import Simulation as Simulation
from .studies.tradeoff import CostCurve as CostCurve

__version__: str
