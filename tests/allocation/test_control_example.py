from examples import predictive_control


def test_the_example_draws_both_figures(tmp_path):
    traces = predictive_control.main(small=True, out=tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert traces["Budget 30"].bound[-1] < traces["Budget 10"].bound[-1]
    assert traces["Horizon 6"].bound[0] < traces["Horizon 1"].bound[0]
    assert all((trace.risk <= trace.bound).all() for trace in traces.values())
