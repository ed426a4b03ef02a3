"""Which kind of memory a delay gets."""

from hpcva.problem.delay_distributions import Convolution, Fixed, Lognormal, Tabulated
from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.fitted import fitted_memory
from hpcva.problem.delays.gamma import gamma_memory
from hpcva.problem.delays.memory import Memory, Setting
from hpcva.problem.delays.register_choice import register_memory


def memory_for(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a delay whose signal holds no other. Its states begin with `name`."""
    model = setting.model
    if model.discrete or model.process or isinstance(delay.distribution, Tabulated):
        return register_memory(delay, name, setting)
    if isinstance(delay.distribution, Lognormal | Convolution):
        return fitted_memory(delay, name, setting)
    if isinstance(delay.distribution, Fixed):  # It stays until all the others are states.
        return Memory(readout=delay)
    return gamma_memory(delay, name, setting)
