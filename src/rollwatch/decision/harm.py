"""The numbers that say what harm is, where more than one stage needs them.

"By definition" means that the number is part of what the docs call harm. "Chosen" means chosen on
the test bed's design recording and on the training splits of the public data.
"""

import math

# By definition: a quarter more is harmless. Half as much again is harm in latency, as is a third
# fewer outcomes, and twice as much in anything else.
TOLERANCE, BY_HALF, DOUBLING = 0.25, math.log(1.5), math.log(2)
# By definition: two points more of the requests failing count as a doubling does.
HARMFUL_SHARE = 0.02
PER_SHARE = DOUBLING / HARMFUL_SHARE
# By definition: a start may take six minutes. Where samples come faster than every 30 seconds,
# twelve that show no fading are enough (chosen).
LAUNCH_SECONDS, LAUNCH_SAMPLES = 360, 12
# Chosen: a pod that has yet to answer gets this many times as long, since its peers may be quick.
SLOW_STARTER = 1.5
# By definition a start is "several times" the usual. Eight times and climbing is none.
GROSS = math.log(8)
# By definition: an excess is fading if a launch's time would take this much of it off.
FADING = 0.5
# Chosen: a change has lasted after this many samples, of which fewer do where they are far apart.
LASTING_SAMPLES, FEWEST_SAMPLES = 5, 3
# A rate is usually taken over a minute, so one odd moment shows for that long. Twelve samples
# that come faster than this are taken to be finer than that.
SHORTEST_SECONDS = 60
# Chosen: standard errors past the tolerance, and nats of surprise, that make a change certain.
CERTAIN_SIGMAS, CERTAIN_NATS = 3.0, 9.0
# Chosen: the smallest relative change that is worth a warning.
NOTICEABLE = 0.08
# Chance leaves this many expected requests all failed or all missing less than once in a million.
CERTAIN_REQUESTS = 15
# Less than any change of a canary's weight would leave of its requests.
TRICKLE = 0.02


def launch_steps(step_seconds: int, fewest: int) -> int:
    """The time that a start may take."""
    return min(max(LAUNCH_SECONDS // step_seconds, fewest), LAUNCH_SAMPLES)
