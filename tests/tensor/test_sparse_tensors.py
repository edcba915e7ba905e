"""A tensor held by its entries, in the graphs of the sweeps, against einsum."""

import numpy as np
import pytest
from random_tensors import random_leg, random_tensor

from tnflow.engine import current_engine
from tnflow.tensor import stacks
from tnflow.tensor.graph import Graph
from tnflow.tensor.sparse import SparseTensor

EQUATIONS = [
    "AwB, BsC, wtsv, AtD* -> Dv|C",
    "CvD, BsC, wtsv -> wB|tD",
    "wtsv, v -> w|ts",
    "CvEx, BsC, wtsv, ytux*, FuE* -> Bw|Fy",
]


@pytest.fixture
def on_device(engine):
    with current_engine().scope(0):
        yield


@pytest.mark.parametrize("moduli", [(), (0,), (2, 2)])
@pytest.mark.parametrize("equation", EQUATIONS)
def test_it_stands_for_w_in_a_graph(on_device, equation, moduli, monkeypatch):
    monkeypatch.setattr(stacks, "SMALL_MATRIX", 0)
    monkeypatch.setattr(stacks, "SPARSE_UP_TO", 0.3)
    rng, graph, legs = np.random.default_rng(len(equation)), Graph(equation), {}
    operands, arrays = [], []
    for k, labels in enumerate(graph.inputs):
        for label in labels:
            legs[label] = legs[label].dual if label in legs else random_leg(rng, 6, moduli)
        own = [legs[label].dual if k in graph.conjugated else legs[label] for label in labels]
        tensor = random_tensor(rng, own, (len(own) + 1) // 2)
        array = tensor.to_dense()
        if labels.islower() and len(labels) == 4:
            array *= rng.random(array.shape) < 0.3
            tensor = SparseTensor(own, array.nonzero(), array[array.nonzero()], tensor.engine)
            assert np.array_equal(tensor.filled(2).to_dense(), array)
        operands.append(tensor)
        arrays.append(array.conj() if k in graph.conjugated else array)
    expected = np.einsum(f"{','.join(graph.inputs)}->{graph.output.labels}", *arrays, optimize=True)
    assert expected.any() and np.allclose(graph(*operands).to_dense(), expected, rtol=0, atol=1e-11)
