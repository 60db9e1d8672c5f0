// Within a chunk, a product with a Toeplitz matrix. Then each block gives to its later neighbour by
// an FFT, for blocks of 1, 2, 4, ... chunks, so that no output is computed from a later input.
// Signals are held as (channels, batch, time).
#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <bit>

#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/portable/tables.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/problem.h"

namespace lagssm::ops {
namespace {

constexpr int64_t kToeplitzChunk = 64;

// What each block of `earlier`, (channels, batch, blocks, size), gives to the block after it.
at::Tensor spilled(const at::Tensor& earlier, const at::Tensor& kernel) {
  const int64_t size = earlier.size(3);
  const at::Tensor spectrum = at::fft_rfft(kernel.narrow(1, 0, 2 * size)).unsqueeze(1).unsqueeze(1);
  return at::fft_irfft(at::fft_rfft(earlier, 2 * size) * spectrum, 2 * size).narrow(3, size, size);
}

at::Tensor in_blocks(const at::Tensor& given, const at::Tensor& taps) {
  const auto [channels, batch, length] = std::tuple(given.size(0), given.size(1), given.size(2));
  const int64_t reach = std::min(taps.size(1), length);
  const auto top = static_cast<int64_t>(std::bit_ceil<uint64_t>(std::max<int64_t>(reach, 4)));
  const int64_t chunk = std::min(top, kToeplitzChunk);
  const at::Tensor signal =
      at::constant_pad_nd(given, {0, round_up(length, top) - length}).contiguous();
  const at::Tensor kernel = at::constant_pad_nd(taps.narrow(1, 0, reach), {0, 2 * top - reach});
  at::Tensor y =
      causal_product(signal.reshape({channels, -1, chunk}), toeplitz(kernel.narrow(1, 0, chunk)))
          .reshape(signal.sizes());
  for (int64_t size = chunk; size < top; size *= 2) {
    const at::Tensor firsts = signal.reshape({channels, batch, -1, 2 * size}).narrow(3, 0, size);
    y = y + at::constant_pad_nd(spilled(firsts, kernel), {size, 0}).flatten(2);
  }
  if (length > top) {  // no tap reaches beyond the next of these
    const at::Tensor blocks = signal.reshape({channels, batch, -1, top}).slice(2, 0, -1);
    y = y + at::constant_pad_nd(spilled(blocks, kernel).flatten(2), {top, 0});
  }
  return y.narrow(2, 0, length);
}

// The number of levels above follows from the sizes, so symbolic ones get one direct convolution.
at::Tensor all_at_once(const at::Tensor& signal, const at::Tensor& taps) {
  const at::Tensor padded =
      at::constant_pad_nd_symint(signal.transpose(0, 1), {taps.sym_size(1) - 1, 0});
  return at::conv1d_symint(padded, taps.flip(1).unsqueeze(1), {}, {1}, "valid", {1},
                           taps.sym_size(0))
      .transpose(0, 1);
}

}  // namespace

at::Tensor portable_convolve(const Call& call, bool may_use_fft) {
  const at::Tensor within =
      call.lengths.defined() ? within_lengths(call.u, call.lengths).unsqueeze(2) : call.lengths;
  const auto cleared = [&](const at::Tensor& values) {
    return within.defined() ? at::where(within, values, 0) : values;
  };
  const at::Tensor signal = cleared(call.u).to(call.state_type()).permute({2, 0, 1});
  const at::Tensor taps = call.C.to(call.state_type());
  const bool is_known = signal.sym_numel().maybe_as_int() && taps.sym_numel().maybe_as_int();
  const bool is_empty = is_known && (signal.numel() == 0 || taps.numel() == 0);
  const at::Tensor y = is_empty ? signal.narrow(2, 0, 0).sum(2, true) +
                                      taps.narrow(1, 0, 0).sum(1, true).unsqueeze(2)
                       : is_known && may_use_fft ? in_blocks(signal, taps)
                                                 : all_at_once(signal, taps);
  // Adding to zeros of u's layout gives y that layout.
  return at::zeros_like(call.u) + cleared(y.permute({1, 2, 0})).to(call.u.dtype());
}

}  // namespace lagssm::ops
