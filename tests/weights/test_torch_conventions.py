import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from torch import func

from sarscore import SarscoreError, SarscoreWarning, Weights, fit_arrays
from sarscore.models import SAC, SAR
from sarscore.weights.lag import operator_of
from sarscore.weights.panel import panel_lag
from sarscore.weights.traces import product_gram

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")
N = 12
RANDOM = np.random.default_rng(0)
RAW = RANDOM.random((N, N)) * (RANDOM.random((N, N)) < 0.4) * (1 - np.eye(N))
y, X = torch.from_numpy(RANDOM.normal(size=N)), torch.from_numpy(RANDOM.normal(size=(N, 2)))
close = torch.testing.assert_close


def fresh(normalize="none"):
    return Weights(RAW / RAW.sum(1, keepdims=True), normalize=normalize)


def dense(values, normalize="none"):
    matrix = torch.zeros(N, N, dtype=values.dtype).index_put(tuple(fresh().edge_index), values)
    return matrix / matrix.abs().sum(1, keepdim=True) if normalize == "row" else matrix


def link_values():
    return torch.nn.Parameter(torch.from_numpy(RAW[RAW > 0]))


@pytest.mark.parametrize(("copies", "centred"), [(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("learnt", [False, True])
def test_squared_entries_and_traces_also_in_a_panel(copies, centred, learnt):
    values = link_values().requires_grad_(learnt)
    lag = panel_lag(fresh().with_values(values), copies, centred)
    matrix = lag @ torch.eye(lag.n, dtype=torch.float64)
    block = torch.from_numpy(np.random.default_rng(1).normal(size=(lag.n, 2)))
    close(lag.squared_entries.T @ block[:, 0], matrix.square().T @ block[:, 0])
    close(found := lag.squared_entries @ block, expected := matrix.square() @ block)
    lag = panel_lag(fresh("row").with_values(values), copies, centred)  # as period effects require
    operator, squares = operator_of(lag), (lag @ torch.eye(lag.n, dtype=torch.float64)).square().sum()
    close(product_gram([operator], [], operator)[1, 1], squares)
    if learnt:
        close(*(torch.autograd.grad(image.sin().sum(), values) for image in (found, expected)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_pass_in_inference_mode_leaves_weights_fit_to_train(dtype):
    def losses(weights, values):
        model, learnt = SAC(2, 0.3, 0.2).to(dtype), weights.with_values(values)
        total = sum(model(y, X, w) + model.batch_loss(torch.arange(4), y, X, w) for w in (weights, learnt))
        total = total + values.sum() * (weights.column_squares() * weights.diagonal()).sum()
        return total + (weights.squared_entries @ (model.lam * y)).sum(), [model.raw_spatial, values]

    values = link_values()
    with torch.inference_mode():
        used = fresh()
        losses(used, values)
    close(*(torch.autograd.grad(*losses(weights, values)) for weights in (used, fresh())))


@pytest.mark.parametrize("normalize", ["none", "row"])
@pytest.mark.parametrize("model", [SAR(2, 0.3, [1, 2]), SAC(2, 0.3, 0.2, [1, 2])])
def test_learnt_weights_follow_an_optimiser(model, normalize):
    values = link_values()
    learnt, optimiser = fresh(normalize).with_values(values), torch.optim.Adam([values], lr=0.001)
    for _ in range(3):
        rebuilt = Weights(dense(values.detach(), normalize), normalize="none")
        with torch.no_grad():
            close(model(y, X, learnt), model(y, X, rebuilt))
        close(learnt.matrix.to_dense(), rebuilt.matrix.to_dense())
        assert learnt.spectral_radius == pytest.approx(rebuilt.spectral_radius)
        close(loss := model(y, X, learnt), model(y, X, rebuilt))
        loss.backward()
        optimiser.step()
        values.data *= 1.1


def test_a_result_and_fixed_values_do_not_follow():
    values, fixed = link_values(), link_values().detach()
    result, held = fit_arrays(y, X, fresh("row").with_values(values), cov=None), fresh().with_values(fixed)
    before = result.predict()
    values.data[::2] *= 9
    fixed *= 9
    np.testing.assert_array_equal(result.predict(), before)
    np.testing.assert_array_equal(held.to_scipy().toarray(), RAW)


def test_the_copy_of_a_module_learns_its_own_values():
    module = torch.nn.Module()
    module.values = link_values()
    module.weights = fresh().with_values(module.values)
    twin = copy.deepcopy(module)
    twin.values.data *= 2
    close(twin.weights @ y, 2 * (module.weights @ y))


@pytest.mark.parametrize("normalize", ["none", "row"])
def test_function_transforms_agree_with_a_dense_matrix(normalize):
    weights, values = fresh(normalize), link_values().detach()

    def sparse_loss(values, v):
        W = weights.with_values(values)
        return (W.T @ (W @ (weights @ v)).sin() + W.squared_entries @ v).square().sum()

    def dense_loss(values, v):
        W, fixed = dense(values, normalize), torch.from_numpy(RAW / RAW.sum(1, keepdims=True))
        return (W.T @ (W @ (fixed @ v)).sin() + W.square() @ v).square().sum()

    many = torch.stack([values, values.square()])
    for transform in (
        lambda f: func.grad(f, (0, 1))(values, y),
        lambda f: func.jvp(f, (values, y), (values.cos(), y.cos())),
        lambda f: func.jvp(lambda v: f(values, v), (y,), (y.cos(),)),
        lambda f: func.vmap(f, (None, 1))(values, X),
        lambda f: func.vmap(func.grad(f), (0, 1))(many, X),
        lambda f: func.vmap(f, (0, None))(many, y),
        lambda f: func.hessian(f, (0, 1))(values, y),
    ):
        close(transform(sparse_loss), transform(dense_loss))


def test_a_model_s_functional_gradient_leaves_the_weights_usable():
    weights, model = fresh("row"), SAC(2, 0.3, 0.2, [1, 2])
    parameters = dict(model.named_parameters())
    found = func.grad(lambda at: func.functional_call(model, at, (y, X, weights)))(parameters)
    close(list(found.values()), list(torch.autograd.grad(model(y, X, weights), list(parameters.values()))))
    close(weights.matrix.to_dense(), fresh("row").matrix.to_dense())


def test_forward_mode_dual_tensors():
    weights = fresh()
    with torch.autograd.forward_ad.dual_level():
        image = weights @ torch.autograd.forward_ad.make_dual(y, X[:, 0].clone())
        close(torch.autograd.forward_ad.unpack_dual(image).tangent, weights @ X[:, 0])


def test_weights_ignore_the_default_device():
    def uses():
        weights = fresh("row")
        changed = weights.with_values(link_values())
        rows = operator_of(weights).sparse.rows(weights.edge_index[0, :3])
        return weights @ X, weights.T @ y.float(), changed @ y, weights.diagonal(), weights.edge_index, rows

    with torch.device("meta"):
        found = uses()
    close(found, uses())


def test_a_partner_matrix_is_not_kept_alive():
    weights, partner = fresh(), Weights(RAW.T, normalize="none")
    expected = SAC(2, 0.3, 0.2)(y, X, [weights, partner])
    close(SAC(2, 0.3, 0.2)(y, X, pickle.loads(pickle.dumps([weights, partner]))), expected)
    alive = weakref.ref(operator_of(partner).sparse)
    del partner, expected
    gc.collect()
    assert alive() is None


def test_flow_turns_links_round():
    index = fresh().edge_index
    np.testing.assert_array_equal(Weights(index, normalize="none").to_scipy().toarray(), RAW > 0)
    turned = Weights(index, normalize="none", flow="source_to_target")
    np.testing.assert_array_equal(turned.to_scipy().toarray(), RAW.T > 0)
    with pytest.raises(SarscoreError, match="source_to_target"):
        Weights(index, flow="forward")


def test_a_pyg_graph_lags_as_its_own_layers_do():
    pyg = pytest.importorskip("torch_geometric")
    index, values = fresh().edge_index, link_values().detach()
    features = torch.cat([X, X[:1]])  # the last node has no edge
    data = pyg.data.Data(x=features, edge_index=index)
    close(Weights(data) @ features, pyg.nn.SimpleConv("mean")(features, index))
    backwards = pyg.nn.SimpleConv("mean", flow="target_to_source")
    close(Weights(data, flow="target_to_source") @ features, backwards(features, index))
    with pytest.warns(SarscoreWarning, match="edge_attr was not used"):
        Weights(pyg.data.Data(x=features, edge_index=index, edge_attr=values))
    data.edge_weight = values
    summed = pyg.nn.SimpleConv("sum")(features, index, values)
    close(Weights(data, normalize="none") @ features, summed)
    stored = pyg.data.Data(x=features, adj_t=Weights(data, normalize="none").matrix)
    close(Weights(stored, normalize="none") @ features, summed)
    assert Weights(pyg.data.Batch.from_data_list([data, data]), normalize="none").n == 2 * len(features)
    with pytest.raises(SarscoreError, match="to_homogeneous"):
        Weights(pyg.data.HeteroData())
