"""The tasks of single policies, for tests and benchmarks that run one without a plan."""

from palm_engine.policies import Given, JointRun, JointSlice, Recipe, Recipes, Trained
from palm_engine.policies.names import canonical
from palm_engine.tasks import Calibrate, Derive, Evaluate, Train


class Tasks:
    """Gives each policy of one spec as the task that evaluates it."""

    def __init__(self, spec, sources):
        self.recipes = Recipes(spec, sources)
        self.names = self.recipes.names

    def of(self, recipe, prompt_count=None):
        return Evaluate.of(self.recipes, recipe, prompt_count)

    def base(self):
        return Calibrate.of(self.recipes, self.recipes.base)

    def trained(self, weight):
        return self.of(Trained.at(self.recipes, canonical(weight)))

    def mixed(self, oracle, weight, experts):
        recipes = Recipes(self.recipes.spec, self.recipes.sources)
        recipes.experts = [expert.recipe for expert in experts]
        return self.of(Recipe.kinds[oracle].at(recipes, canonical(weight)))

    def joint(self):
        """The joint run, which is trained and never evaluated."""
        return making(self.of(JointRun.of(self.recipes))).model_copy(update={"result": ""})

    def from_joint(self, weight):
        return self.of(JointSlice.at(self.recipes, canonical(weight)))

    def refined(self, survivor):
        return self.of(survivor.recipe.refinement(self.recipes))

    def given(self, index, weight=None):
        return self.of(Given.of(self.recipes, index, weight and canonical(weight)))

    def listed(self, index):
        return self.of(self.recipes.listed[index][0])


def making(task, **fields):
    """The task that stores the parameters which an evaluation needs; None for a policy that has none to store."""
    if not isinstance(task, Evaluate):
        return task
    kind = {"train": Train, "derive": Derive}.get(task.recipe.made_by)
    shared = {"sources": task.sources, "recipe": task.recipe, "names": task.names}
    return kind and kind(id=task.policy, result=task.id, **shared, **fields)
