"""A study of a rough simulator, for chains that call it with no surrogate."""

import osscal
from simulators import stepped
from untidy import X, noisy, settings_for

QUICK = {"vectorized": True, "draws": 1600}


def run_directly(settings, model, **options):
    return osscal.run(osscal.Study(**settings, emulator="none"), model, **QUICK | options)


Y = noisy(stepped(X, 0.6, 0.3), 0.05)
SETTINGS = settings_for(Y, 0.05)
