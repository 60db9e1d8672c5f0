// The operators, for C++ callers. docs/operators.md has their shapes and dtypes.
#pragma once

#include <ATen/core/Tensor.h>

#include <optional>
#include <string>
#include <tuple>

#include "lagssm/export.h"

namespace lagssm {

using OptionalTensor = std::optional<at::Tensor>;
using TensorPair = std::tuple<at::Tensor, at::Tensor>;

/// y and the last state of c[k] = A c[k-1] + B u[k], y[k] = C . c[k] + D u[k].
LAGSSM_API TensorPair ssm(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                          const at::Tensor& C, const OptionalTensor& D = {},
                          const OptionalTensor& state = {}, const OptionalTensor& lengths = {});

/// y alone, which is quicker.
LAGSSM_API at::Tensor outputs(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                              const at::Tensor& C, const OptionalTensor& D = {},
                              const OptionalTensor& state = {}, const OptionalTensor& lengths = {});

/// Every state: (batch, length, channels, N).
LAGSSM_API at::Tensor states(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                             const OptionalTensor& state = {}, const OptionalTensor& lengths = {});

/// The last state alone.
LAGSSM_API at::Tensor encode(const at::Tensor& u, const at::Tensor& A, const at::Tensor& B,
                             const OptionalTensor& state = {}, const OptionalTensor& lengths = {});

/// The same four, with the state cleared before each sample where `resets`, (batch, length), is
/// true.
LAGSSM_API TensorPair ssm_with_resets(const at::Tensor& u, const at::Tensor& resets,
                                      const at::Tensor& A, const at::Tensor& B, const at::Tensor& C,
                                      const OptionalTensor& D = {},
                                      const OptionalTensor& state = {},
                                      const OptionalTensor& lengths = {});
LAGSSM_API at::Tensor outputs_with_resets(const at::Tensor& u, const at::Tensor& resets,
                                          const at::Tensor& A, const at::Tensor& B,
                                          const at::Tensor& C, const OptionalTensor& D = {},
                                          const OptionalTensor& state = {},
                                          const OptionalTensor& lengths = {});
LAGSSM_API at::Tensor states_with_resets(const at::Tensor& u, const at::Tensor& resets,
                                         const at::Tensor& A, const at::Tensor& B,
                                         const OptionalTensor& state = {},
                                         const OptionalTensor& lengths = {});
LAGSSM_API at::Tensor encode_with_resets(const at::Tensor& u, const at::Tensor& resets,
                                         const at::Tensor& A, const at::Tensor& B,
                                         const OptionalTensor& state = {},
                                         const OptionalTensor& lengths = {});

/// y[t] = sum over j <= t of kernel[:, j] u[t - j], for a kernel of (channels, any number of taps).
/// All channels share a kernel of (taps) or (1, taps).
LAGSSM_API at::Tensor convolve(const at::Tensor& u, const at::Tensor& kernel,
                               const OptionalTensor& lengths = {});

/// Five statistics over time of each readout's output, which is never written:
/// (batch, 5, readouts, channels). For the CPU, and with no gradient.
LAGSSM_API at::Tensor pooled(const at::Tensor& u, const at::Tensor& mix, const at::Tensor& A,
                             const at::Tensor& B, const at::Tensor& C, const at::Tensor& levels,
                             const OptionalTensor& starts = {}, const OptionalTensor& lengths = {},
                             double least_win = 0);

struct BuildInfo {
  std::string version;
  std::string instruction_set;
  bool cuda;
};

LAGSSM_API BuildInfo build_info();

namespace detail {
// Including this header keeps the library, and so its registrations, linked under --as-needed.
[[gnu::used]] static const auto kKeepLinked = &build_info;
}  // namespace detail

}  // namespace lagssm
