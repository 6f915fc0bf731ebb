"""The one table of methods: how each is trained, and how its noise acts on a state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from learn_lu.ensemble.perturbations import Additive, MassFixed, Perturbation, Sppt, Transport
from learn_lu.fit.moments import Fit
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.problem import Periods, Problem
from learn_lu.fit.series import Series
from learn_lu.fit.training import learn
from learn_lu.fit.warm_start import sppt_start
from learn_lu.geometry.folds import Folds
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.noise.noise import Noise

#: The run's own noise, whatever its kind.
OURS = "transport"


@dataclass(frozen=True)
class Method:
    #: What a report calls it.
    label: str
    action: type[Perturbation]
    #: Whether a baseline has our network.
    has_network: bool = False

    @property
    def moves(self) -> bool:
        """Whether its `a` and `e_i` are displacements."""
        return self.action is Transport

    def suits(self, model: Model) -> bool:
        """Persistence has no tendency for SPPT to perturb."""
        return not (self.action is Sppt and isinstance(model, Persistence))

    def components(self, fields: Sequence[str]) -> list[str] | None:
        """The names of the components of its `a` and `e_i`, unless they are the axes."""
        return None if self.moves else ["pattern"] if self.action is Sppt else list(fields)

    def perturbation(
        self, noise: Noise, model: Model, *, on_fold: str = "split", scheme: str = "finite"
    ) -> Perturbation:
        if self.moves:
            return Transport(noise, model, Folds(on_fold), scheme)
        return self.action(noise, model)

    def problem(
        self,
        periods: Periods,
        maps: Sequence[Series],
        options: NoiseOptions,
        scheme: str = "finite",
    ) -> Problem:
        """Baselines ignore the `maps` of the two periods."""
        action = partial(self.perturbation, model=periods.forecaster.model, scheme=scheme)
        if not self.moves:
            maps = [periods.training.errors(), periods.validation.errors()]
            # The rival gets our own network, or the hybrid's if we have none.
            hybrid = options.hybrid or not options.flow_dependent
            options = replace(
                _for_baselines(options), flow_dependent=self.has_network, hybrid=hybrid
            )
        return Problem.of(periods, action, maps, options, is_displacement=self.moves)

    def train(
        self,
        periods: Periods,
        maps: Sequence[Series],
        options: NoiseOptions,
        scheme: str = "finite",
    ) -> Fit:
        problem = self.problem(periods, maps, options, scheme)
        if self.action is not Sppt:
            return learn(problem)
        unfitted = replace(problem.options, network=replace(options.network, refit=0.0))
        return learn(replace(problem, options=unfitted), sppt_start)


def _for_baselines(options: NoiseOptions) -> NoiseOptions:
    """Baselines always get the tail, choose their own modes, and minimise their CRPS alone."""
    return replace(
        options,
        modes="auto",
        memory=True,
        tail=True,
        preset=None,
        incompressible=False,
        amplitude="auto",
        map=True,
        remainder=True,
        calibration=replace(options.calibration, spread_weight=0.0),
    )


METHODS = {
    OURS: Method("learnt transport", Transport),
    "additive": Method("additive noise", Additive),
    "sppt": Method("SPPT", Sppt),
    "additive_network": Method("the additive network", Additive, has_network=True),
    "mass_fixed_network": Method("the mass-fixed network", MassFixed, has_network=True),
}
BASELINES = tuple(name for name in METHODS if name != OURS)
