"""What an operator asks before switching: does it hold in AC and after an outage, and in which order?"""

from pp_switching.operation.ac import check_ac
from pp_switching.operation.action_files import ActionList, write_actions
from pp_switching.operation.plan import SwitchingPlan, switching_plan
from pp_switching.operation.remedies import remedies
from pp_switching.operation.security import SecurityCheck, check_security
from pp_switching.results.ac_check import AcCheck

__all__ = [
    "AcCheck",
    "ActionList",
    "SecurityCheck",
    "SwitchingPlan",
    "check_ac",
    "check_security",
    "remedies",
    "switching_plan",
    "write_actions",
]
