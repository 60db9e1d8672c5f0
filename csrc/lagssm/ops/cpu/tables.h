#pragma once

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/partitioned/response_taps.h"
#include "lagssm/ops/cache/cache.h"

namespace lagssm::ops {

/// One call's way to the CPU kernels' tables, which come from the cache or are built into it.
/// Nothing is looked up until a table is asked for.
template <typename T>
class CachedTables {
 public:
  /// C and D are contiguous, of type T. All four must outlive this object.
  CachedTables(const at::Tensor& A, const at::Tensor& B, const at::Tensor& C, const at::Tensor& D)
      : A_(A), B_(B), C_(C), D_(D) {}

  /// Only the timescales of the problem's own channels get theirs. The rest repeat one of those.
  cpu::TableSet<T> for_chunks(const Problem& problem, int64_t chunk);
  cpu::ResponseSet<T> for_taps(const Problem& problem);

  /// What depends on C and D too, for the problem's own channels. Valid while this object lives.
  /// There are no readouts the first time that C and D come.
  cpu::ReadoutSet<T> readouts(const Problem& problem, const cpu::TableSet<T>& tables);
  cpu::TapSet<T> taps(const Problem& problem, const cpu::ResponseTaps<T>& source);

 private:
  template <typename Table>
  std::vector<std::shared_ptr<const Table>> of_matrices(const Problem& problem, int64_t extent);
  const Cached& matrices();

  const at::Tensor& A_;
  const at::Tensor& B_;
  const at::Tensor& C_;
  const at::Tensor& D_;
  std::optional<Cached> matrices_;
  std::vector<std::shared_ptr<const void>> in_use_;
};

}  // namespace lagssm::ops
