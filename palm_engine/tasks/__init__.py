"""The kinds of task, one file each. To add one, import it here, and have the plan ask for it.

The operator reads these files, so they import SciPy and torch only inside the methods that need them.
"""

from palm_engine.tasks.batch import TaskBatch
from palm_engine.tasks.evaluate import Calibrate, Evaluate
from palm_engine.tasks.inventory import TakeInventory
from palm_engine.tasks.make import Derive, Make, Train
from palm_engine.tasks.merge import Merge
from palm_engine.tasks.pin import PinSources
from palm_engine.tasks.quiz import PrepareQuiz
from palm_engine.tasks.release import CompareReleases, SyncReleases
from palm_engine.tasks.select import Select
from palm_engine.tasks.task import AnyTask, Needs, PolicyTask, Task

__all__ = [
    "AnyTask", "Calibrate", "CompareReleases", "Derive", "Evaluate", "Make", "Merge", "Needs", "PinSources",
    "PolicyTask", "PrepareQuiz", "Select", "SyncReleases", "TakeInventory", "Task", "TaskBatch", "Train",
]  # fmt: skip
