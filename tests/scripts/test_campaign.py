import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "reliability")
    campaign, scanner, verdicts = map(importlib.import_module, ["campaign", "campaign_scanner", "campaign_verdicts"])

SOUND = 0.05
BALL = np.array([6.0, -4.0, 2.0])


def ball(beam="parallel", **settings):
    shapes = np.array([[0.05, *BALL, 7, 7, 7, 0.4]])
    angles = np.array([0.0, 50, 200])
    return scanner.Simulated(
        name="", beam=beam, rows=15, rays=40, center=18.3, angles=angles, shapes=shapes, **settings
    )


@pytest.mark.parametrize(("beam", "source"), [("parallel", np.inf), ("fan", 60), ("cone", 60)])
def test_rays_are_the_chords_of_a_ball(beam, source):
    scan = ball(beam, source=source)
    row, ray = np.indices((15, 40))
    for angle, view in zip(np.radians(scan.angles), scan.line_integrals(scan.angles), strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        pixel = np.stack([(ray - 18.3) * cos, (ray - 18.3) * sin, 7 - row], axis=-1)
        way = pixel - min(source, 1e12) * np.array([sin, -cos, 0])
        way[..., 2] *= beam == "cone"
        miss = np.linalg.norm(np.cross(pixel - BALL, way), axis=-1) / np.linalg.norm(way, axis=-1)
        np.testing.assert_allclose(view, 0.1 * np.sqrt(np.maximum(49 - miss**2, 0)), atol=1e-6)


def test_flats_have_shot_noise_and_read_noise():
    scan = ball(has_flats=True, photons=400, gain=3, dark=100, read_noise=40, n_flats=50)
    scan.record()
    assert scan.flats.mean() == pytest.approx(3 * 400 + 100, rel=0.01)
    assert scan.flats.var() == pytest.approx(3**2 * 400 + 40**2, rel=0.05)


@pytest.mark.parametrize(
    ("freedom", "change"),
    [
        ("mirror", lambda volume: volume[:, ::-1]),
        ("pose", lambda volume: ndimage.shift(volume, (0, 1.5, -2))),
        ("scale", lambda volume: 3 * ndimage.zoom(volume, (1, 1.1, 1.1), grid_mode=True, mode="grid-constant")),
    ],
)
def test_a_change_is_an_error_unless_the_data_leave_it_open(freedom, change):
    scan = ball()
    truth = scan.truth()
    strict, lenient = (
        verdicts.Yardstick(truth, 1, scan, frees).error(change(truth), 1) for frees in (set(), {freedom})
    )
    assert lenient < 0.04
    assert strict > 0.3


def scripted(outcomes):
    """Each key spells the options given, and its value is the error and the option that each finding advises."""

    def attempt(options):
        error, *advice = outcomes["".join(sorted(options))]
        return verdicts.Outcome(error, [{"kind": "any", "remedy": dict.fromkeys(name, True)} for name in advice])

    return attempt


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ({"": [0.08]}, "right"),
        ({"": [0.09]}, "wrong in silence"),
        ({"": [0.3, ""]}, "warned without remedy"),
        ({"": [0.3, "a"], "a": [0.1]}, "warned"),
        ({"": [0.3, "a"], "a": [0.29]}, "misadvised"),
        ({"": [0.06, "a"], "a": [0.065]}, "right"),
        ({"": [0.06, "a"], "a": [0.2]}, "misadvised"),
        ({"": [0.3, "a"], "a": [0.3, "b"], "ab": [0.3, "c"], "abc": [0.06]}, "warned"),
        ({"": [0.3, "a", "b"], "a": [0.06], "b": [0.5]}, "misadvised"),
    ],
)
def test_verdicts(outcomes, verdict):
    assert verdicts.judge(scripted(outcomes), SOUND) == verdict


def test_a_remedy_that_undoes_the_lesser_of_two_faults_is_good():
    both, lesser = scripted({"": [0.5, "a"], "a": [0.49]}), scripted({"": [0.12], "a": [0.05]})
    assert verdicts.judge(both, SOUND, singles=[both, lesser]) == "warned"
    assert verdicts.judge(both, SOUND, singles=[both, both]) == "misadvised"


def test_a_repair_or_a_refusal_is_a_false_alarm_only_for_a_sound_scan():
    repaired, refused = verdicts.Outcome(SOUND, repairs=["flux"]), verdicts.Outcome(np.inf, refused=True)
    for outcome, verdict in [(repaired, "right"), (refused, "warned without remedy")]:
        assert verdicts.judge(lambda _, outcome=outcome: outcome, SOUND) == verdict
        assert verdicts.judge(lambda _, outcome=outcome: outcome, SOUND, faulty=False) == "false alarm"


def test_a_seed_settles_the_scan(monkeypatch):
    monkeypatch.delenv("TOMORECON_TEST_DATA", raising=False)
    first, again, other = (campaign.spoil(*campaign.draw(s, campaign.FAULTS, "sound"), s)[0].data for s in (0, 0, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
