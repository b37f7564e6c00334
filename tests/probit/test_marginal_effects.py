from typing import ClassVar

from effect_checks import EffectChecks

from spcore import Probit


class TestProbit(EffectChecks):
    model = Probit
    options: ClassVar = {"draws": 200}
    probit = True

    @staticmethod
    def response(y):
        return 1 * (y > 0)
