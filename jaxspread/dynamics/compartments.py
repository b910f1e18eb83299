"""What happens to a node once it is reached: the model of a disease, and the names of models."""

import math
from dataclasses import dataclass

import jax

from jaxspread._checks import is_traced, scalar
from jaxspread.network.front import Front

# Above this a gamma period varies by under 0.1% of its mean, and so is as good as fixed.
MOST_SHAPE = 1e6
# Below this most periods underflow to zero, which no disease is modelled with.
LEAST_SHAPE = 0.05


@jax.tree_util.register_static
@dataclass(frozen=True)
class Compartments:
    """The course of a disease: susceptible, exposed, infectious, immune, and susceptible again.

    It is accepted wherever ``model=`` takes ``"sis"`` or ``"sir"``. The latent and infectious
    periods are gamma distributed, and the infectious one has mean ``1 / delta``. Immunity lasts an
    exponential time. A whole shape ``k`` is the same as ``k`` exponential phases in a row (Wearing,
    Rohani and Keeling 2005, "Appropriate models for the management of infectious diseases").

    Args:
        latent: the mean time from infection to being infectious. With 0 nobody is exposed.
        immunity: the mean time for which recovery protects: 0 is SIS, infinity is SIR, and a
            time between them is SIRS.
        infectious_shape: the gamma shape of the infectious period. Its standard deviation is its
            mean over the square root of this, so 1 is exponential and more is more regular.
        latent_shape: the same for the latent period.

    >>> Compartments(latent=3.0).name, Compartments(immunity=90.0).name
    ('seir', 'sirs')
    """

    latent: float = 0.0
    immunity: float = math.inf
    infectious_shape: float = 1.0
    latent_shape: float = 1.0

    def __post_init__(self) -> None:
        _settle(self, "latent")
        for shape in ("infectious_shape", "latent_shape"):
            _settle(self, shape, LEAST_SHAPE, MOST_SHAPE)
        _settle(self, "immunity", endless=True)
        if self.latent_shape != 1 and not self.latent:
            raise ValueError(
                f"latent_shape is {self.latent_shape:g}, but there is no latent period: give its "
                "mean as latent, or leave latent_shape out."
            )

    @property
    def name(self) -> str:
        """The usual name: sis, sir or sirs, and with a latent period seis, seir or seirs."""
        ending = "s" if not self.immunity else "rs" if self.wanes else "r"
        return ("sei" if self.latent else "si") + ending

    @property
    def removes(self) -> bool:
        """Whether recovery protects at all, so that there is a removed compartment."""
        return self.immunity > 0

    @property
    def wanes(self) -> bool:
        """Whether immunity is gained and later lost."""
        return 0 < self.immunity < math.inf

    @property
    def reinfects(self) -> bool:
        """Whether anyone can be infected twice."""
        return self.immunity < math.inf

    @property
    def plain(self) -> bool:
        """Whether this is SIS or SIR with an exponential infectious period."""
        return not self.latent and not self.wanes and self.infectious_shape == 1

    def phases(self, purpose: str = "This method") -> tuple[int, int]:
        """How many exponential phases make up the latent and the infectious period.

        Args:
            purpose: what needs them, as the subject of the error for a shape that is not whole.

        Returns:
            The two numbers. The first is 0 if there is no latent period.

        >>> Compartments(latent=2.0, infectious_shape=3).phases()
        (1, 3)
        """
        for name in ("latent_shape", "infectious_shape"):
            shape = getattr(self, name)
            if shape % 1:
                raise ValueError(
                    f"{purpose} follows a period through whole phases, but {name} is {shape:g}. "
                    f"Use {max(round(shape), 1)}; only simulate and ExpectedCost take any shape."
                )
        return int(self.latent_shape) if self.latent else 0, int(self.infectious_shape)


Model = Compartments | Front


def as_model(model: str | Model) -> Model:
    """The model that an argument ``model=`` names.

    Args:
        model: ``"sis"``, ``"sir"``, ``"front"``, a `Compartments` or a `Front`.

    Returns:
        A `Compartments` or a `Front`.

    >>> as_model("sis").immunity
    0.0
    """
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and model in _NAMED:
        return _NAMED[model]
    remedy = ""
    if isinstance(model, str) and model.lower() in ("seir", "seis", "sirs", "seirs"):
        periods = ["latent=..."] * ("e" in model.lower())
        periods += {"is": ["immunity=0"], "rs": ["immunity=..."]}.get(model.lower()[-2:], [])
        remedy = f" {model.upper()} needs its mean periods: Compartments({', '.join(periods)})."
    raise ValueError(
        f"model must be one of 'sis', 'sir', 'front', a Compartments or a Front, not {model!r}."
        + remedy
    )


def as_compartments(model: str | Model, purpose: str) -> Compartments:
    """`as_model`, for a `purpose` that has no meaning for a `Front`, such as "The mean field"."""
    model = as_model(model)
    if isinstance(model, Front):
        raise ValueError(
            f"{purpose} needs compartments, and a Front has none. Use simulate or ExpectedCost, "
            'or give model="sir".'
        )
    return model


def _settle(model: Compartments, name: str, *limits: float, endless: bool = False) -> None:
    """Check one field and store it as a Python float, so that equal models hash alike."""
    value = getattr(model, name)
    if is_traced(value):
        raise ValueError(f"{name} is part of the model and cannot be traced: pass a plain number.")
    forever = endless and getattr(value, "ndim", 0) == 0 and value == math.inf
    object.__setattr__(model, name, math.inf if forever else float(scalar(name, value, *limits)))


_NAMED: dict[str, Model] = {
    "sis": Compartments(immunity=0.0),
    "sir": Compartments(),
    "front": Front(),
}
