// Changes of shape that ask nothing of a symbolic size. Whatever a tracer is asked, it takes the
// example's answer to hold always, so an example with one row would fix the batch at 1.
#pragma once

#include <ATen/Functions.h>

namespace lagssm::ops {

inline bool is_symbolic(const at::Tensor& tensor) { return !tensor.sym_numel().maybe_as_int(); }

/// As `contiguous`, which asks whether each size is 1.
inline at::Tensor compact(const at::Tensor& tensor) {
  if (!is_symbolic(tensor)) return tensor.contiguous();
  c10::SymInt expected = 1;
  for (int64_t dim = tensor.dim() - 1; dim >= 0; expected *= tensor.sym_size(dim--)) {
    if (!TORCH_STATICALLY_KNOWN_TRUE(tensor.sym_stride(dim).sym_eq(expected)))
      return tensor.clone(at::MemoryFormat::Contiguous);
  }
  return tensor;
}

/// As `reshape`, which asks the same.
inline at::Tensor reshaped(const at::Tensor& tensor, c10::SymIntArrayRef sizes) {
  return is_symbolic(tensor) ? compact(tensor).view_symint(sizes) : tensor.reshape_symint(sizes);
}

/// As `flatten(dim, dim + 1)`.
inline at::Tensor merged(const at::Tensor& tensor, int64_t dim) {
  std::vector<c10::SymInt> sizes = tensor.sym_sizes().vec();
  sizes[dim] *= sizes[dim + 1];
  sizes.erase(sizes.begin() + dim + 1);
  return reshaped(tensor, sizes);
}

/// The first `count` along `dim`. Narrowing would compare symbolic sizes.
inline at::Tensor first(const at::Tensor& tensor, int64_t dim, const c10::SymInt& count) {
  if (const auto known = count.maybe_as_int(); known && tensor.sym_size(dim).maybe_as_int())
    return tensor.narrow(dim, 0, *known);
  if (TORCH_STATICALLY_KNOWN_TRUE(tensor.sym_size(dim).sym_eq(count))) return tensor;
  return tensor.index_select(dim, at::arange(at::Scalar(count), tensor.options().dtype(at::kLong)));
}

/// Zeros at the end of dimension 2, up to `count`.
inline at::Tensor padded(const at::Tensor& tensor, const c10::SymInt& count) {
  std::vector<c10::SymInt> pads(2 * (tensor.dim() - 2), 0);
  pads.back() = count - tensor.sym_size(2);
  return pads.back().maybe_as_int() == 0 ? tensor : at::constant_pad_nd_symint(tensor, pads);
}

inline at::Tensor powers_of_two(int count, const at::TensorOptions& options) {
  return at::pow(2, at::arange(count, options.dtype(at::kLong)));
}

}  // namespace lagssm::ops
