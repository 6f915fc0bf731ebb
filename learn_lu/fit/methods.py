"""The one table of methods: how each is trained, and how its noise acts on a state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from learn_lu.ensemble.perturbations import Additive, Perturbation, Sppt, Transport
from learn_lu.fit.moments import Fit
from learn_lu.fit.options import NoiseOptions
from learn_lu.fit.series import Series
from learn_lu.fit.training import Trainer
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
    #: (trainer, the maps of both periods, options, scheme) → the fit and its tuned amplitude.
    #: Baselines ignore the maps.
    train: Callable[[Trainer, Sequence[Series], NoiseOptions, str], tuple[Fit, float]]
    action: type[Perturbation]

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


def _transport(
    trainer: Trainer, maps: Sequence[Series], options: NoiseOptions, scheme: str
) -> tuple[Fit, float]:
    action = partial(Transport, model=trainer.forecaster.model, scheme=scheme)
    return trainer.learn(action, maps, options, vector=True)


def _additive(
    trainer: Trainer, maps: Sequence[Series], options: NoiseOptions, scheme: str, *, network: bool
) -> tuple[Fit, float]:
    errors = [period.errors() for period in (trainer.training, trainer.validation)]
    # The rival gets our own network, or the hybrid's if we have none.
    hybrid = options.hybrid or not options.flow_dependent
    own = replace(_for_baselines(options), flow_dependent=network, hybrid=hybrid)
    action = partial(Additive, model=trainer.forecaster.model)
    return trainer.learn(action, errors, own, vector=False)


def _sppt(
    trainer: Trainer, maps: Sequence[Series], options: NoiseOptions, scheme: str
) -> tuple[Fit, float]:
    noise, amplitude = trainer.learn_sppt(_for_baselines(options))
    return Fit(noise, noise.correlation_time, None), amplitude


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
    OURS: Method("learnt transport", _transport, Transport),
    "additive": Method("additive noise", partial(_additive, network=False), Additive),
    "sppt": Method("SPPT", _sppt, Sppt),
    "additive_network": Method("the additive network", partial(_additive, network=True), Additive),
}
BASELINES = tuple(name for name in METHODS if name != OURS)
