"""Sample many random models, and print each that fails with its seed and traits.

python tests/many_random_models.py 0 1000
python tests/many_random_models.py 0 50 --spawn     through pm.sample, in worker processes
"""

import argparse
import logging
import sys
import time
import traceback
import warnings
from collections import Counter

from random_models import Case, Stuck, check_case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--spawn", action="store_true")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="when to stop early")
    arguments = parser.parse_args()
    sampling = {"cores": 2, "mp_ctx": "spawn"} if arguments.spawn else {}
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    outcomes, start = Counter(), time.monotonic()
    for seed in range(arguments.first, arguments.stop):
        if (began := time.monotonic()) - start > arguments.seconds:
            break
        case = Case(seed)
        try:
            outcome = " and ".join(check_case(case, **sampling)) or "refused"
        except Stuck as error:
            outcome = "too slow to check"
            print(f"{seed}: {case.traits}\n{error}")
        except Exception:
            outcome = "FAILED"
            print(f"{seed}: {case.traits}\n{traceback.format_exc(-3)}")
        print(f"{seed}: {outcome} in {time.monotonic() - began:.1f} s", flush=True)
        outcomes[outcome] += 1
    print(f"{outcomes.total()} models: {dict(outcomes)}")
    return outcomes["FAILED"] > 0


if __name__ == "__main__":
    sys.exit(main())
