"""CUDA's autocast, for the pretend GPU. test_autocast.py holds these lists to torch's own rules."""

import functools

import torch
from torch.nn import functional

TO_HALF = ["conv2d", "linear", "matmul", "__matmul__", "mm", "bmm", "vecdot"]
TO_FLOAT32 = ["log", "exp", "pow", "__pow__", "rsqrt", "reciprocal", "sum", "cumsum", "logsumexp"]
TO_FLOAT32 += ["softmax", "log_softmax", "cross_entropy", "kl_div", "vector_norm"]


def install(kind):
    """`kind` is the class of the pretend GPU's tensors."""
    for owner in (torch, torch.linalg, functional, kind):
        for name in TO_HALF + TO_FLOAT32:
            if hasattr(owner, name):
                setattr(owner, name, _casting(getattr(owner, name), kind, name in TO_HALF))


def _casting(function, kind, to_half):
    @functools.wraps(function)
    def call(*args, **kwargs):
        if not torch.is_autocast_enabled("cuda"):
            return function(*args, **kwargs)
        dtype = torch.get_autocast_dtype("cuda") if to_half else torch.float32
        eligible = (torch.float16, torch.bfloat16, torch.float32)
        cast = [a.to(dtype) if isinstance(a, kind) and a.dtype in eligible else a for a in args]
        return function(*cast, **kwargs)

    return call
