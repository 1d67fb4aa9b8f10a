"""Where CUDA's operators differ from the CPU's."""

import torch

CPU, aten = torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.mv, aten.addmv, aten.dot}
READS = {  # the host needs a value, a size or an error code
    *(aten._local_scalar_dense, aten.nonzero, aten.equal, aten.allclose, aten.masked_select),
    *(aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.bincount),
    *(aten._linalg_check_errors, aten._linalg_eigh),
}
TAKE_HOST_SCALARS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.index_fill_, aten.where}

_shuffle = torch.Generator().manual_seed(0)


def _mixed(func):
    return RuntimeError(
        f"Expected all tensors to be on the same device, but found sim:0 and cpu ({func})."
    )


def check_placement(func, args, kwargs, host):
    """Refuse CPU tensors where CUDA does. Returns the indices that it would upload."""
    packet = func.overloadpacket
    if packet in INDEXING:
        if args[0].is_cpu:
            raise RuntimeError("indices should be either on cpu or on the indexed tensor's device")
        if packet is not aten.index and args[2].is_cpu and args[2].ndim:
            raise _mixed(func)
        return [index for index in args[1] if index is not None and index.is_cpu]
    if packet is aten._pack_padded_sequence and args[1].is_cpu:
        return []
    written = kwargs.get("out", args[0] if packet.__name__.endswith("_") else None)
    scalars_pass = torch.Tag.pointwise in func.tags or packet in TAKE_HOST_SCALARS
    if not scalars_pass or any(t.ndim or t is written for t in host):
        raise _mixed(func)
    return []


def _tf32(t):
    if t.dtype != torch.float32:
        return t
    return ((t.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def compute(func, args, kwargs, atomics):
    """The operator on CPU data, with CUDA's refusals and its freedom to round otherwise."""
    packet = func.overloadpacket
    weighted_count = packet is aten.bincount and args[1:] and args[1] is not None
    if torch.are_deterministic_algorithms_enabled() and (packet is aten.kthvalue or weighted_count):
        raise RuntimeError(f"{func} does not have a deterministic implementation.")
    if packet in PRODUCTS:
        if not args[-1].is_floating_point():
            raise RuntimeError(f'"addmm_cuda" not implemented for {args[-1].dtype}')
        if args[-1].dtype == torch.float32 and args[-1].ndim > 1:
            if torch.backends.cuda.matmul.fp32_precision == "tf32":
                args = (*args[:-2], *map(_tf32, args[-2:]))
            elif func is aten.mm.default:  # the same sum in another order
                args = args[0].flip(1), args[1].flip(0)
    elif packet in (aten.index_add, aten.index_add_) and atomics and not kwargs:
        total, dim, index, source = args  # one rounded addition at a time, in any order
        total = total if packet is aten.index_add_ else total.clone()
        for i in torch.randperm(len(index), generator=_shuffle, device=CPU).tolist():
            total.select(dim, int(index[i])).add_(source.select(dim, i))
        return total
    elif packet is aten.convolution_overrideable:
        func = aten.convolution.default
    result = func(*args, **kwargs)
    if packet is aten.topk and args[4:] == [False]:  # sorted=False promises no order
        result = tuple(part.flip(args[2]) for part in result)
    if packet is aten.linalg_cholesky_ex:  # a failed factor is unspecified
        result[0].masked_fill_(result[1][..., None, None] > 0, torch.nan)
    return result
