import pytest

from examples import counts_to_plan, sensors_to_plan


@pytest.mark.slow
def test_counts_to_plan(tmp_path):
    plan = counts_to_plan.main(small=True, out=tmp_path)
    assert plan.status == "optimal" and plan.spent == pytest.approx(1.0, rel=1e-4)
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_sensors_to_plan(tmp_path):
    results = sensors_to_plan.main(small=True, out=tmp_path)
    for name, sign in (("steps", -1), ("width", 1), ("sensors", -1)):
        worst, true = results[name]
        assert sign * (worst[-1] - worst[0]) > 0 and (true <= worst).all()
