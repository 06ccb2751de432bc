"""PALM's trainer overrides private methods of TRL's. A release that renames one would silently bring its own back."""

import inspect

import pytest

pytestmark = pytest.mark.slow


def own_methods():
    from palm_engine.training.trainer import Trainer

    return {name: each for name, each in vars(Trainer).items() if inspect.isfunction(each) and name != "__init__"}


def test_the_marked_methods_are_those_that_trl_defines_and_calls():
    from trl import GRPOTrainer

    source = "".join(inspect.getsource(parent) for parent in GRPOTrainer.__mro__[:-1])
    marked = {name for name, method in own_methods().items() if getattr(method, "__override__", False)}

    assert marked == {name for name in own_methods() if hasattr(GRPOTrainer, name)}
    assert [name for name in marked if f"self.{name}(" not in source] == []
    assert len([name for name in marked if name.startswith("_")]) <= 6


def test_each_override_takes_trls_arguments_in_trls_order():
    from trl import GRPOTrainer

    for name, method in own_methods().items():
        if hasattr(GRPOTrainer, name):
            ours, theirs = inspect.signature(method), inspect.signature(getattr(GRPOTrainer, name))
            named = [each.name for each in ours.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
            assert named == list(theirs.parameters)[: len(named)], name
            takes_the_rest = len(named) < len(ours.parameters)
            assert takes_the_rest or named == list(theirs.parameters), name
