"""The optimizer's state, as a checkpoint keeps it."""

from fdrom.optimize.state import OptimizerState


def test_it_is_stored_under_the_names_of_the_checkpoint_format():
    state = OptimizerState(2.0, iteration=3, proximal_strength=0.5, indicator_limit=0.2, method="pqn")
    stored = state.stored()
    assert (stored["pull"], stored["easy"], stored["radius"]) == (0.5, 0.2, 2.0)
    assert not {"proximal_strength", "indicator_limit"} & stored.keys()
    assert OptimizerState.from_stored(stored) == state


def test_a_tightened_tolerance_is_stored_and_outlasts_new_scales():
    state = OptimizerState(2.0, tolerance_share=0.01)
    assert OptimizerState.from_stored(state.renewed(1.0).stored()).tolerance_share == 0.01
    assert OptimizerState.from_stored({"radius": 2.0}).tolerance_share == 1
