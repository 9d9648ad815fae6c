"""The likelihood with the coefficients integrated out, as one PyTensor operation."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayes_aplm.bayesian._hierarchy import Hierarchy
from bayes_aplm.bayesian.chains._conditional import spread_scales
from bayes_aplm.bayesian.nuts._compiled import SCALES, THETA
from bayes_aplm.core._native import kernel
from bayes_aplm.core._types import Floats, Ints, Tensor
from bayes_aplm.covariance._absorbed import kernels
from bayes_aplm.covariance._marginal import marginal_deviance
from bayes_aplm.covariance._structure import Arithmetic


@kernel
def _spread_deviance(gram: Floats, scales: Floats, owners: Ints) -> tuple[float, Floats, Floats]:
    """`marginal_deviance` where coefficient k has the scale scales[owners[k]]."""
    spread, d_scales = spread_scales(scales, owners), np.zeros(len(scales))
    deviance, adjoint, d_spread = marginal_deviance(gram, spread, 1.0)
    for k in range(len(owners)):
        d_scales[owners[k]] += d_spread[k]
    return deviance, adjoint, d_scales


@kernel
def _pack(deviance: float, d_theta: Floats, d_scales: Floats) -> Floats:
    """The log-likelihood and then its gradient; −∞ with no slope if a factorisation failed."""
    out, total = np.empty(1 + len(d_theta) + len(d_scales)), 0.0
    out[0] = -deviance / 2
    for k in range(len(d_theta)):
        out[1 + k] = -d_theta[k] / 2
    for k in range(len(d_scales)):
        out[1 + len(d_theta) + k] = -d_scales[k] / 2
    for k in range(len(out)):
        total += out[k]
    if not abs(total) < math.inf:
        for k in range(len(out)):
            out[k] = -math.inf if k == 0 else 0.0
    return out


def _evaluator(arithmetic: Arithmetic) -> Callable[..., Floats]:
    """Plain Python that numba can also compile: it only joins cached kernels."""
    gram_of, gradient_of, _ = kernels(arithmetic)
    plain = np.ascontiguousarray

    def evaluate(
        theta: Floats, scales: Floats, owners: Ints, table: Floats, values: Floats, indices: Ints
    ) -> Floats:
        data = plain(theta), plain(table), plain(values), plain(indices)
        gram, log_det, tape = gram_of(*data)
        deviance, adjoint, d_scales = _spread_deviance(gram, plain(scales), plain(owners))
        return _pack(deviance + log_det, gradient_of(*data, tape, adjoint), d_scales)

    # numba confuses functions of one name
    evaluate.__qualname__ += arithmetic.name
    return evaluate


class CollapsedLikelihood(Op):
    """log N(y; 0, V(θ) + DS²D') + (n/2)·log 2π, followed in one vector by its gradient.

    Only the first entry may be differentiated.
    """

    __props__ = ("arithmetic",)

    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dvector()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = _evaluator(self.arithmetic)(*inputs)

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> Any:
        split, slope = 1 + pt.get_vector_length(inputs[0]), cotangents[0][0]
        gradients = [slope * outputs[0][1:split], slope * outputs[0][split:]]
        return gradients + [DisconnectedType()() for _ in inputs[2:]]

    L_op = pullback

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < 2] for k in range(len(node.inputs))]


@numba_funcify.register(CollapsedLikelihood)
def _compile(op: CollapsedLikelihood, **options: Any) -> Any:
    return numba.njit(_evaluator(op.arithmetic))


def collapsed_model(hierarchy: Hierarchy, constants: Tensor, *data: Tensor) -> pm.Model:
    """The model that NUTS samples, with only scales and covariance parameters.

    The arguments stand for `Hierarchy.constants`, its `owners`, and the three parts of `Reduced`.
    """
    with pm.Model(model=None) as model:
        theta = pm.Deterministic(THETA, hierarchy.theta.variables(pm, constants, straighten=True))
        own = pm.Deterministic(SCALES, hierarchy.own_scales(pm, constants))
        scales = hierarchy.heredity.graph(own)
        likelihood = CollapsedLikelihood(hierarchy.structure.arithmetic)(theta, scales, *data)
        pm.Potential("likelihood", likelihood[0])
        if not model.free_RVs:  # everything is fixed, and nutpie needs something to sample
            pm.Normal("idle")
    return model
