// From tensors to what the kernels take, and back.
#pragma once

#include <ATen/ops/empty.h>

#include "lagssm/cuda/launch.h"
#include "lagssm/ops/support/views.h"

namespace lagssm::cuda {

/// Of a tensor that is only read, which leaves a copy-on-write one as it is.
inline Samples samples_of(const at::Tensor& signal, Order order) {
  if (!signal.defined()) return {};
  const at::ScalarType type = signal.scalar_type();
  return {const_cast<void*>(signal.const_data_ptr()),
          signal.stride(0),
          signal.stride(1),
          signal.stride(2),
          type == at::kHalf       ? Io::half
          : type == at::kBFloat16 ? Io::bfloat16
                                  : Io::own,
          order};
}

template <typename T>
Vectors<T> vectors_of(const at::Tensor& tensor) {
  return {ops::data_of<T>(tensor), tensor.defined() ? static_cast<int>(tensor.size(-1)) : 0};
}

/// Calls `write` with the result itself if that is contiguous and of this dtype, or absent, and
/// otherwise with a stand-in that is then copied.
template <typename Write>
void write_as(const at::Tensor& result, at::ScalarType type, const Write& write) {
  if (!result.defined() || (result.scalar_type() == type && result.is_contiguous()))
    return write(result);
  const at::Tensor stand_in = at::empty(result.sizes(), result.options().dtype(type));
  write(stand_in);
  result.copy_(stand_in);
}

/// Of (items, channels, a) and (items, channels, b), the sum of outer products over items and each
/// timescale's channels: (groups, a, b), in float64.
at::Tensor sum_outer(Stream stream, int64_t groups, const at::Tensor& left,
                     const at::Tensor& right);

/// Of (items, channels, ...), the sum over the same: (groups, ...), in float64.
at::Tensor sum_by_group(Stream stream, int64_t groups, const at::Tensor& values);

}  // namespace lagssm::cuda
