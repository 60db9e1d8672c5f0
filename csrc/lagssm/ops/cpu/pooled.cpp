// The operator lagssm::pooled. It has a kernel for the CPU alone, and no gradient.
#include "lagssm/cpu/pooled/pooled.h"

#include <ATen/Functions.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/library.h>

#include <cmath>

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/ops/checks.h"
#include "lagssm/ops/support/views.h"

namespace lagssm {
namespace ops {
namespace {

void check_pooled_weight(const char* name, const at::Tensor& weight, const at::Tensor& u,
                         const char* meaning, c10::SymIntArrayRef shape) {
  check_shape(name, weight, meaning, shape);
  check_device(name, weight, u);
  LAGSSM_CHECK(weight.scalar_type() == u.scalar_type() || weight.scalar_type() == at::kDouble, name,
               " must have the dtype of u (", u.scalar_type(), ") or Double, got ",
               weight.scalar_type());
}

// Checks shapes, dtypes and devices. This is also the kernel for the meta device.
at::Tensor empty_statistics(const at::Tensor& u, const at::Tensor& mix, const at::Tensor& A,
                            const at::Tensor& B, const at::Tensor& C, const at::Tensor& levels,
                            const OptionalTensor& starts, const OptionalTensor& lengths,
                            double least_win) {
  check_dense("u", u);
  LAGSSM_CHECK(u.dim() == 3 && u.sym_size(2) >= 1 && u.sym_size(1) <= INT32_MAX,
               "u must have shape (batch, length, features), with a length under 2^31 and at "
               "least one feature, got ",
               u.sym_sizes());
  LAGSSM_CHECK(u.is_cpu() || u.is_meta(), "u must be on the CPU, got ", u.device());
  LAGSSM_CHECK(u.scalar_type() == at::kFloat || u.scalar_type() == at::kDouble,
               "u must have dtype float32 or float64, got ", u.scalar_type());
  check_dense("C", C);
  LAGSSM_CHECK(C.dim() == 3 && C.sym_size(0) % cpu::kTeam == 0 && C.sym_size(2) >= 1 &&
                   C.sym_size(2) <= cpu::kFewStates,
               "C must have shape (readouts, channels, N), with a multiple of ", cpu::kTeam,
               " readouts and N from 1 to ", cpu::kFewStates, ", got ", C.sym_sizes());
  const c10::SymInt readouts = C.sym_size(0);
  const c10::SymInt channels = C.sym_size(1);
  const c10::SymInt size = C.sym_size(2);
  check_pooled_weight("mix", mix, u, "(features, channels)", {u.sym_size(2), channels});
  check_pooled_weight("A", A, u, "(channels, N, N)", {channels, size, size});
  check_pooled_weight("B", B, u, "(channels, N)", {channels, size});
  check_pooled_weight("C", C, u, "(readouts, channels, N)", C.sym_sizes());
  check_pooled_weight("levels", levels, u, "(readouts, channels)", {readouts, channels});
  if (starts) {
    check_shape("starts", *starts, "(batch, channels)", {u.sym_size(0), channels});
    check_device("starts", *starts, u);
    LAGSSM_CHECK(starts->scalar_type() == at::kLong || starts->scalar_type() == at::kInt,
                 "starts must have dtype int64 or int32, got ", starts->scalar_type());
  }
  LAGSSM_CHECK(!std::isnan(least_win), "least_win must be a number, got NaN");
  check_lengths(lengths.value_or(at::Tensor()), u);
  return at::empty_symint({u.sym_size(0), cpu::kStatistics, readouts, channels}, u.options());
}

// A comparison with NaN is false, so such a weight would give a plausible count of zero.
at::Tensor finite_weight(const char* name, const at::Tensor& given, at::ScalarType type) {
  at::Tensor weight = as_contiguous(given, type);
  LAGSSM_CHECK(weight.isfinite().all().item<bool>(), name, " must be finite, got NaN or infinity");
  return weight;
}

at::Tensor pooled_on_cpu(const at::Tensor& u, const at::Tensor& mix, const at::Tensor& A,
                         const at::Tensor& B, const at::Tensor& C, const at::Tensor& levels,
                         const OptionalTensor& starts, const OptionalTensor& lengths,
                         double least_win) {
  at::Tensor statistics = empty_statistics(u, mix, A, B, C, levels, starts, lengths, least_win);
  if (statistics.numel() == 0) return statistics;
  const at::Tensor firsts = as_contiguous(starts.value_or(at::Tensor()), at::kLong);
  const at::Tensor ends = as_contiguous(lengths.value_or(at::Tensor()), at::kLong);
  const int64_t earliest = firsts.defined() ? firsts.min().item<int64_t>() : 0;
  LAGSSM_CHECK(earliest >= 0, "starts must not be negative, got ", earliest);
  const Problem problem{.batch = u.size(0),
                        .length = u.size(1),
                        .channels = C.size(1),
                        .size = C.size(2),
                        .groups = C.size(1),
                        .lengths = data_of<const int64_t>(ends),
                        .threads = torch_threads()};
  const auto run_as = [&]<typename T>(T /*dtype*/) {
    const at::ScalarType type = u.scalar_type();
    // The temporary tensors live until the kernel returns.
    cpu::pooled_forward<T>(problem,
                           {data_of<const double>(finite_weight("A", A, at::kDouble)),
                            data_of<const double>(finite_weight("B", B, at::kDouble))},
                           {.features = u.size(2),
                            .readouts = C.size(0),
                            .u = data_of<const T>(u.contiguous()),
                            .mix = data_of<const T>(finite_weight("mix", mix, type)),
                            .C = data_of<const T>(finite_weight("C", C, type)),
                            .levels = data_of<const T>(finite_weight("levels", levels, type)),
                            .starts = data_of<const int64_t>(firsts),
                            .least_win = static_cast<T>(least_win),
                            .statistics = data_of<T>(statistics)});
  };
  u.scalar_type() == at::kFloat ? run_as(0.F) : run_as(0.);
  return statistics;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  using c10::DispatchKey;
  // For every device, so that any but the CPU is refused in our words.
  library.impl("pooled", torch::dispatch(DispatchKey::CompositeExplicitAutograd, &pooled_on_cpu));
  library.impl("pooled", torch::dispatch(DispatchKey::Meta, &empty_statistics));
  library.impl("pooled", torch::dispatch(DispatchKey::Autograd,
                                         torch::autograd::autogradNotImplementedFallback()));
}

}  // namespace ops

at::Tensor pooled(const at::Tensor& u, const at::Tensor& mix, const at::Tensor& A,
                  const at::Tensor& B, const at::Tensor& C, const at::Tensor& levels,
                  const OptionalTensor& starts, const OptionalTensor& lengths, double least_win) {
  static const auto kOperator = c10::Dispatcher::singleton()
                                    .findSchemaOrThrow("lagssm::pooled", "")
                                    .typed<decltype(pooled)>();
  return kOperator.call(u, mix, A, B, C, levels, starts, lengths, least_win);
}

}  // namespace lagssm
