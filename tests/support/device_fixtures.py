"""Stands in for a GPU: PyTorch's meta device holds no numbers, so no step can wait for one."""

import pytest


class ReachedCheckError(Exception):
    """The loop has come to its first check, where the host does read a number."""


@pytest.fixture
def on_meta(monkeypatch):
    """Runs each real training loop up to its first check. Lists the networks that got there."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves

    from rollwatch.numerics import training

    class OneDevice(TorchDispatchMode):
        """Refuses, as CUDA does, an operation on tensors of two devices, and any copy across."""

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            leaves = tree_leaves((args, kwargs, result))
            devices = {one.device for one in leaves if torch.is_tensor(one) and one.dim()}
            assert len(devices) <= 1, f"{operation} mixes devices"
            return result

    passed, real_train = [], training.train

    def checked(network, held_out_loss):
        assert held_out_loss().is_meta
        raise ReachedCheckError

    def train(network, loss, held_out_loss, budget, device):
        weights = {name: one.clone() for name, one in network.state_dict().items()}
        network.to(device)
        with OneDevice(), pytest.raises(ReachedCheckError):
            real_train(network, loss, held_out_loss, budget, device)
        network.load_state_dict(weights, assign=True)
        network.eval()
        passed.append(network)
        return training.Trained(0, 0, False)

    monkeypatch.setattr(training, "training_device", lambda name: torch.device("meta"))
    monkeypatch.setattr(training, "_checked", checked)
    monkeypatch.setattr(training, "train", train)
    return passed
