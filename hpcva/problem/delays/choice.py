"""Which kind of memory a delay gets."""

from hpcva.problem.delays.delay import Delay
from hpcva.problem.delays.distributions import Convolution, DelayError, Fixed, Lognormal, Tabulated
from hpcva.problem.delays.fitted import fitted_memory
from hpcva.problem.delays.gamma import gamma_memory
from hpcva.problem.delays.memory import Memory, Setting


def memory_for(delay: Delay, name: str, setting: Setting) -> Memory:
    """Return the memory of a delay whose signal holds no other. Its states begin with `name`."""
    model = setting.model
    if model.discrete or model.process:
        raise DelayError("has a delay, which needs exact equations in continuous time. Remove it.")
    if isinstance(delay.distribution, Tabulated):
        raise DelayError("has a delay with weights, which is not supported. Give its mean and sd.")
    if isinstance(delay.distribution, Lognormal | Convolution):
        return fitted_memory(delay, name, setting)
    if isinstance(delay.distribution, Fixed):  # It stays until all the others are states.
        return Memory(readout=delay)
    return gamma_memory(delay, name, setting)
