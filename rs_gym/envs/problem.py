"""What every task shares: the prior, the truth and where samples come from."""

from typing import Any

import numpy as np

from rs_gym import checks
from rs_gym.beliefs.correlated import square_root
from rs_gym.beliefs.covariance import check_covariance
from rs_gym.beliefs.normal_gamma import FLAT_DOF, MIN_SAMPLES
from rs_gym.beliefs.state import CORRELATED, NORMAL, STUDENT, Layout
from rs_gym.checks import MAX_MEAN, MAX_VARIANCE
from rs_gym.envs.setting import Setting, count_alternatives
from rs_gym.envs.sources import Simulator, Table
from rs_gym.numerics.jit import Array, kernel
from rs_gym.numerics.random import ORDER, PRECISION, TRUTH, chi_square_ratios, normals, uniforms
from rs_gym.numerics.simd import dot

DEFAULTS: dict[str, Any] = {
    "n_alternatives": None,
    "prior_mean": 0.0,
    "prior_var": 1.0,
    "noise_var": 1.0,
    "prior_cov": None,
    "belief": "normal",
    "noise_dof": 6.0,
    "noninformative": False,
    "initial_samples": None,
    "truth": None,
    "true_noise_var": None,
    "shuffle": False,
    "data": None,
    "simulator": None,
}
_RANGES = {
    "prior_mean": (-MAX_MEAN, MAX_MEAN),
    "prior_var": (0.0, MAX_VARIANCE),
    "noise_var": (0.0, MAX_VARIANCE),
    "noise_dof": (2.0, 1e15),
    "truth": (-MAX_MEAN, MAX_MEAN),
    "true_noise_var": (0.0, MAX_VARIANCE),
}
_CONFLICTS = (
    ("prior_cov", "prior_var"),
    ("data", "simulator"),
    ("data", "truth"),
    ("data", "true_noise_var"),
    ("simulator", "true_noise_var"),
)


@kernel
def _correlate(roots: Array, z: Array) -> Array:
    out = np.empty_like(z)
    for b in range(len(z)):
        for i in range(z.shape[1]):
            out[b, i] = dot(roots[b, i], z[b])
    return out


class Problem:
    """The checked settings that do not depend on the task."""

    def __init__(self, given: dict[str, Any], lengths: dict[str, int | None]) -> None:
        for first, second in _CONFLICTS:
            if first in given and second in given:
                raise ValueError(f"give {first} or {second}, not both")
        self.source: Table | Simulator | None = None
        if "data" in given:
            self.source = Table(given["data"])
            lengths = lengths | {"data": len(self.source.means)}
        elif "simulator" in given:
            self.source = Simulator(given["simulator"])
        settings = DEFAULTS | self._defaults_for_source(given) | given
        self.numbers = {
            name: Setting(name, settings[name], *limits)
            for name, limits in _RANGES.items()
            if settings[name] is not None
        }
        lengths = lengths | {name: setting.length for name, setting in self.numbers.items()}
        if isinstance(self.source, Table):
            self.numbers["truth"] = Setting("truth", self.source.means, *_RANGES["truth"])
        kind = self._kind(settings, given)
        if kind == CORRELATED:
            cov = check_covariance("prior_cov", settings["prior_cov"])
            if cov.ndim != 2:
                raise ValueError(f"prior_cov must be a square matrix, not of shape {cov.shape}")
            lengths["prior_cov"] = len(cov)
            self.root = square_root(np.ascontiguousarray(cov))
            self.cov = self.root @ self.root.T  # free of rounding's negative eigenvalues
        if isinstance(self.source, Simulator):
            self._check_simulator(settings, lengths)
        self.layout = Layout(kind, count_alternatives(settings["n_alternatives"], lengths))
        self.shuffle = checks.flag("shuffle", settings["shuffle"])
        least = MIN_SAMPLES if self.noninformative else 0
        initial = given.get("initial_samples", least)
        self.initial_samples = checks.whole_number("initial_samples", initial, least)
        self.knows_truth = "truth" in self.numbers or self.source is None
        # Only then are expectations under the belief also the true ones.
        self.calibrated = not (
            self.noninformative or given.keys() & {"truth", "true_noise_var", "data", "simulator"}
        )

    def _defaults_for_source(self, given: dict[str, Any]) -> dict[str, Any]:
        """Real measurements come in their own units, so no prior is assumed unless given."""
        if self.source is None:
            return {}
        has_prior = bool(given.keys() & {"prior_mean", "prior_var", "prior_cov"})
        belief = given.get("belief", "normal" if has_prior else "normal_gamma")
        flat = belief == "normal_gamma" and not has_prior
        if flat and "noise_var" in given:
            raise ValueError("with real measurements, noise_var needs prior_mean and prior_var")
        return {"belief": belief, "noninformative": flat, "shuffle": True}

    def _check_simulator(self, settings: dict[str, Any], lengths: dict[str, int | None]) -> None:
        if settings["n_alternatives"] is None and not any(lengths.values()):
            raise ValueError("a simulator needs n_alternatives")
        if "truth" in self.numbers and self.numbers["truth"].distribution:
            raise ValueError("the truth of a simulator must be fixed numbers")

    def _kind(self, settings: dict[str, Any], given: dict[str, Any]) -> int:
        self.noninformative = checks.flag("noninformative", settings["noninformative"])
        if checks.one_of("belief", settings["belief"], ("normal", "normal_gamma")) == "normal":
            if self.noninformative or "noise_dof" in given:
                name = "noninformative" if self.noninformative else "noise_dof"
                raise ValueError(f'{name} needs belief="normal_gamma"')
            return CORRELATED if "prior_cov" in given else NORMAL
        if "prior_cov" in given:
            raise ValueError('prior_cov needs known noise, so not belief="normal_gamma"')
        return STUDENT

    def order(self, keys: Array) -> Array | None:
        """Which of the user's alternatives stands at each place, if they are shuffled."""
        return np.argsort(uniforms(keys, ORDER, self.layout.m)) if self.shuffle else None

    def draw(self, keys: Array, order: Array | None, state: Array) -> tuple[Array, Array]:
        """Write the priors into zeroed rows. Return (truth | true noise), and covariance roots."""
        layout, size, m = self.layout, len(keys), self.layout.m
        value = {name: setting.draw(keys, m, order) for name, setting in self.numbers.items()}
        sd, noise = np.sqrt(value["prior_var"]), np.sqrt(value["noise_var"])
        z, roots = normals(keys, TRUTH, m), np.zeros((size, 0, 0))
        if layout.kind == CORRELATED:
            place = np.broadcast_to(np.arange(m), (size, m)) if order is None else order
            pairs = place[:, :, None], place[:, None, :]
            roots = np.ascontiguousarray(self.root[pairs])
            layout.cov(state)[:] = self.cov[pairs]
            sd = np.sqrt(np.diagonal(self.cov))[place]
        if self.noninformative:
            layout.dof(state)[:] = FLAT_DOF
        else:
            layout.mean(state)[:] = value["prior_mean"]
            layout.sd(state)[:], layout.noise(state)[:] = sd, noise
            if layout.kind == STUDENT:
                layout.dof(state)[:] = value["noise_dof"]
        if "true_noise_var" in value:
            noise = np.sqrt(value["true_noise_var"])
        elif layout.kind == STUDENT and not (self.noninformative and "truth" in value):
            dof = np.full((size, m), value["noise_dof"])
            scale = chi_square_ratios(keys, PRECISION, dof) ** -0.5
            sd, noise = sd * scale, noise * scale
        world = np.empty((size, 2 * m))
        if "truth" in value or not self.knows_truth:
            world[:, :m] = value.get("truth", np.nan)
        else:
            world[:, :m] = value["prior_mean"] + (_correlate(roots, z) if roots.size else sd * z)
        world[:, m:] = noise
        return world, roots
