"""How often each step of preparation acts on data that lack its fault, and on data that have it.

Nothing is fitted. The systems are those of the other studies, and heavy-tailed, steep, rhythmic and
slow ones that resemble a fault without having it.
"""

import economics
import numpy as np
import pandas as pd
import recordings
import scoreboard
import study
from scipy import signal

import smkem
from smkem._selection.long_model import long_model
from smkem._selection.preparation import prepare_data

# Each case's way to draw data and options, and the steps whose faults it has or leaves open.
CASES = {}


def case(name, *, has="", leaves=""):
    def add(draw):
        CASES[name] = draw, has.split(), leaves.split()
        return draw

    return add


def autoregression(shocks, own):
    return signal.lfilter([1], [1, -own], shocks, axis=-2)[..., 100:, :]


def panel(units):
    return economics.long_frame(units, [0] * len(units))


def epochs(rng, shape, *parts):
    """Two channels of these parts, of which the first reaches the second, cut into trials."""
    cause, own = (sum(part(np.prod(shape) + 300) for part in parts) for _ in "ab")
    return np.column_stack([cause, own + 0.5 * np.roll(cause, 3)])[300:].reshape(*shape, 2)


@case("heavy tails: t(3), quarterly")
def student(rng):
    shocks = rng.standard_t(3, (300, 2))
    return economics.frame(autoregression(shocks, rng.uniform(0, 0.7))), {}


@case("heavy tails: t(3), long")
def long_student(rng):
    return autoregression(rng.standard_t(3, (3100, 2)), rng.uniform(0, 0.9)), {}


@case("heavy tails: rare jumps")
def jumps(rng):
    shocks = rng.normal(size=(600, 2))
    shocks[:, 0] *= np.where(rng.random(600) < rng.uniform(0.02, 0.1), 15, 1)
    return economics.frame(autoregression(shocks, rng.uniform(0, 0.3)), "M"), {}


@case("steep: power law", leaves="integration")
def power_law(rng):
    exponent = rng.uniform(2, 5)
    return epochs(rng, (1, 6000), lambda n: scoreboard.aperiodic(rng, n, exponent)), {"fs": 250}


@case("steep: beyond a rhythm")
def resonance(rng):
    radius, angle = rng.uniform(0.9, 0.98), 2 * np.pi * rng.uniform(0.02, 0.2)
    poles = [1, -2 * radius * np.cos(angle), radius**2]
    return epochs(rng, (1, 6000), lambda n: signal.lfilter([1], poles, rng.normal(size=n))), {}


def rhythmic(rng, shape, rate):
    """From theta to gamma, 1 to 6 Hz wide at half its height, on a 1/f background."""
    centre, width = rng.uniform(6, 70) / rate, rng.uniform(1, 6) / rate
    parts = (
        lambda n: scoreboard.bump(rng, n, centre, width / 2),
        lambda n: scoreboard.aperiodic(rng, n, 1.5),
    )
    return epochs(rng, shape, *parts), {"fs": rate}


case("rhythm: 1 kHz, one series")(lambda rng: rhythmic(rng, (1, 20_000), 1000))
case("rhythm: 1 kHz, epochs")(lambda rng: rhythmic(rng, (20, 1000), 1000))
case("rhythm: 200 Hz, epochs")(lambda rng: rhythmic(rng, (60, 100), 200))


@case("slow: quarterly")
def slow(rng):
    return economics.frame(autoregression(rng.normal(size=(300, 2)), rng.uniform(0.8, 0.95))), {}


@case("slow: daily")
def slow_days(rng):
    values = autoregression(rng.normal(size=(1200, 2)), rng.uniform(0.9, 0.98))
    return economics.frame(values, "D"), {}


@case("slow: trials")
def slow_trials(rng):
    values = autoregression(rng.normal(size=(60, 160, 2)), rng.uniform(0.8, 0.95))
    return values + rng.normal(size=values.shape), {}


@case("daily walks", has="integration")
def daily_walks(rng):
    return economics.frame(rng.normal(size=(1100, 2)).cumsum(axis=0), "D"), {}


@case("the scale halves")
def moderation(rng):
    scale = np.where(np.arange(200) < rng.integers(40, 160), 2, 1)[:, None]
    return economics.frame(economics.var(rng, 200, scale=scale)), {}


@case("panel: unequal scales", leaves="variance")
def unequal(rng):
    units = autoregression(rng.normal(size=(20, 125, 2)), rng.uniform(0, 0.7))
    return panel(units * rng.lognormal(size=(20, 1, 1)))


@case("panel: noisy walks", has="integration", leaves="means coefficients")
def noisy_walks(rng):
    steps, noise = rng.normal(size=(2, 30, 25, 2))
    return panel(steps.cumsum(axis=1) + rng.uniform(0.3, 1.5) * noise)


@case("a yearly cycle in days", has="seasons")
def yearly(rng):
    phases = 2 * np.pi * np.arange(1100)[:, None] / 365.25 + rng.uniform(0, 7, 2)
    return economics.frame(economics.var(rng, 1100) + rng.uniform(1, 4) * np.sin(phases), "D"), {}


@case("detrended epochs", has="means")
def detrended(rng):
    return signal.detrend(scoreboard.resonators(rng, 40, 100), axis=1), {}


def borrow_economic(name, **steps):
    case(name, **steps)(lambda rng: economics.CASES[name](rng)[:2])


borrow_economic("no fault")
borrow_economic("measurement noise")
borrow_economic("GARCH", has="variance")
borrow_economic("seasons", has="seasons")
borrow_economic("trends", has="trend")
borrow_economic("one or two shifts", has="breaks", leaves="trend integration")
borrow_economic("drifting walks", has="integration", leaves="trend")
borrow_economic("a crash and rebound", has="outliers")
borrow_economic("panel: common shocks, unbalanced", has="periods means")
borrow_economic("panel: walks with their own drifts", has="integration", leaves="periods means")
borrow_economic("panel: units differ", has="coefficients means", leaves="variance")
for name in ("fields", "long memory", "slow sampling", "few rows", "brief trials"):
    case(name)(lambda rng, name=name: (scoreboard.WORLDS[name](rng, None).data, {}))
for design in ("trials", "series"):
    for row, step in [
        ("spikes", "outliers"),
        ("mains", "lines"),
        ("low-pass", "band"),
        ("high-pass", "band"),
    ]:
        name = f"{design}: {row}"
        case(name, has=step)(lambda rng, name=name: (recordings.simulate(name, rng)[1], {}))


def steps_taken(data, options):
    """Whether each step that these data can take has acted."""
    *read, asked = smkem.NoisyVAR(data, **options)._specified.args
    setup = long_model(prepare_data(*read, asked), asked)
    rows = setup.assumptions
    seasons = rows.get("seasons")
    steps = {
        "periods": setup.time_effects if setup.dataset.is_panel else None,
        "means": setup.trial_effects if len(setup.dataset.trials) > 1 else None,
        "seasons": seasons and seasons.used != "none",
        "outliers": setup.masks_spikes,
        "trend": setup.has_trend if len(setup.dataset.trials) == 1 else None,
        "breaks": bool(setup.calendar.breaks) if "breaks" in rows else None,
        "integration": setup.integrated > 0,
        "variance": setup.moving_variance,
        "band": setup.band is not None,
        "notch": bool(setup.notches),
        "lines": bool(setup.frequencies.lines),
        "coefficients": not setup.pooled if setup.dataset.is_panel else None,
    }
    return {step: acted for step, acted in steps.items() if acted is not None}


def measure(name, number, rng, data):
    draw, has, leaves = CASES[name]
    return [
        {"step": step, "has": step in has, "acted": acted}
        for step, acted in steps_taken(*draw(rng)).items()
        if step not in leaves
    ]


def summary(rows):
    rates = rows.groupby(["has", "step", "case"], observed=True)["acted"].mean()
    sound, faulty = (
        rates[rates.index.get_level_values("has") == has].groupby("step") for has in (False, True)
    )
    columns = {
        "sound systems": sound.size(),
        "false alarms": sound.mean(),
        "at worst": sound.max(),
        "in": sound.idxmax().str[-1].where(sound.max() > 0, ""),
        "faults found": faulty.mean(),
    }
    return pd.DataFrame(columns).dropna(subset="sound systems")


if __name__ == "__main__":
    found = study.run(measure, study.arguments(__doc__, 200, CASES, seed=1))
    study.show("The share of data sets on which each step acts", summary(found))
    by_case = found.pivot_table("acted", "case", "step", observed=True)
    study.show("By system, whether or not it has the fault", by_case, "{:.0%}")
