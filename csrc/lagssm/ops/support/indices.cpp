#include "lagssm/ops/support/indices.h"

#include "lagssm/ops/checks.h"

namespace lagssm::ops {

at::Tensor within_lengths(const at::Tensor& u, const at::Tensor& lengths) {
  if (!lengths.defined())
    return at::ones_symint({u.sym_size(0), u.sym_size(1)}, u.options().dtype(at::kBool));
  check_lengths(lengths, u);
  return at::arange(at::Scalar(u.sym_size(1)), lengths.options()) < lengths.unsqueeze(1);
}

at::Tensor group_of_channels(int64_t channels, int64_t groups, at::Device device) {
  return at::floor_divide(at::arange(channels, at::dtype(at::kLong).device(device)) * groups,
                          std::max<int64_t>(channels, 1));
}

}  // namespace lagssm::ops
