// From checked tensors to the plain views that kernels take.
#pragma once

#include "lagssm/ops/call.h"
#include "lagssm/problem.h"

namespace lagssm::ops {

/// As many of torch's threads as torch.set_num_threads allows: one, inside a parallel region.
Threads torch_threads();

/// The tensor in another dtype, if it is present.
inline at::Tensor as_type(const at::Tensor& tensor, at::ScalarType type) {
  return !tensor.defined() || tensor.scalar_type() == type ? tensor : tensor.to(type);
}

/// The tensor in float32 if it has a half type.
inline at::Tensor at_least_single(const at::Tensor& tensor) {
  const bool is_half = tensor.defined() && c10::isReducedFloatingType(tensor.scalar_type());
  return is_half ? tensor.to(at::kFloat) : tensor;
}

inline at::Tensor as_contiguous(const at::Tensor& tensor, at::ScalarType type) {
  return tensor.defined() ? as_type(tensor, type).contiguous() : tensor;
}

inline std::vector<double> to_numbers(const at::Tensor& values) {
  const at::Tensor listed = as_contiguous(values.detach().cpu(), at::kDouble);
  const auto* const first = static_cast<const double*>(listed.const_data_ptr());
  return {first, first + listed.numel()};
}

template <typename T>
T* data_of(const at::Tensor& tensor) {
  if (!tensor.defined()) return nullptr;
  if constexpr (std::is_const_v<T>) {
    // Not const_data_ptr<T>, whose symbol Clang 18 and later spell differently from torch's builds.
    TORCH_INTERNAL_ASSERT(tensor.scalar_type() ==
                          c10::CppTypeToScalarType<std::remove_const_t<T>>::value);
    return static_cast<T*>(tensor.const_data_ptr());
  } else {
    return tensor.mutable_data_ptr<T>();
  }
}

template <typename T>
Signal<T> signal_of(const at::Tensor& tensor) {
  if (!tensor.defined()) return {};
  return {data_of<T>(tensor), tensor.stride(0), tensor.stride(1), tensor.stride(2)};
}

/// `call.lengths` must be contiguous int64, and outlive the result.
inline Problem problem_of(const Call& call) {
  return {.batch = call.u.size(0),
          .length = call.u.size(1),
          .channels = call.u.size(2),
          .size = call.state_size().expect_int(),
          .groups = call.log_dt.defined()   ? call.log_dt.size(0)
                    : call.A.defined()      ? call.A.size(0)
                    : call.decays.defined() ? call.decays.size(-1)
                                            : 1,
          .lengths = data_of<const int64_t>(call.lengths),
          .threads = torch_threads()};
}

/// With no samples, the final state is the initial one, and its gradient passes straight back.
inline void copy_or_zero(const at::Tensor& to, const at::Tensor& from) {
  if (!to.defined()) return;
  if (from.defined()) {
    to.copy_(from);
  } else {
    to.zero_();
  }
}

}  // namespace lagssm::ops
