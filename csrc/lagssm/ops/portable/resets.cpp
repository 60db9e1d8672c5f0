#include "lagssm/ops/portable/resets.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

namespace lagssm::ops {

PortableResets::PortableResets(const at::Tensor& resets)
    : counts_(resets.sum(2)), piece_(resets.cumsum(2).flatten(0, 1).unsqueeze(0)) {}

at::Tensor PortableResets::before_the_first(const at::Tensor& signal) const {
  return at::where(piece_ == 0, signal, 0);
}

at::Tensor PortableResets::from_the_last(const at::Tensor& signal) const {
  return at::where(piece_ == piece_.slice(2, -1), signal, 0);
}

// In blocks of 2, 4, 8, ... samples, the first half gives to the second. Only the piece that spans
// the middle does, so one mask on each side is enough.
at::Tensor PortableResets::product(const at::Tensor& U, const at::Tensor& T) const {
  const int64_t chunk = T.size(1);
  at::Tensor Y = U * T.narrow(1, 0, 1).narrow(2, 0, 1);
  for (int64_t half = 1; half < chunk; half *= 2) {
    const c10::SymInt blocks = U.sym_size(1) * (chunk / half / 2);
    const auto halves = [&](const at::Tensor& signal) {
      return signal.reshape_symint({signal.sym_size(0), blocks, 2, half}).unbind(2);
    };
    const std::vector<at::Tensor> piece = halves(piece_);
    const at::Tensor spanning = piece[0].slice(2, -1);
    const at::Tensor sources = at::where(piece[0] == spanning, halves(U)[0], 0);
    const at::Tensor taps = T.narrow(1, 0, half).narrow(2, half, half);
    const at::Tensor given = half == 1 ? sources * taps : sources.bmm(taps);
    Y = Y + at::constant_pad_nd(at::where(piece[1] == spanning, given, 0), {half, 0})
                .reshape_symint(U.sym_sizes());
  }
  return Y;
}

}  // namespace lagssm::ops
