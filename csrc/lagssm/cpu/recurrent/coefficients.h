// A, B, C and D with a channel in each lane, as the loops of simd/recurrence.h take them.
#pragma once

#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/support/lanes.h"
#include "lagssm/cpu/support/square_matrices.h"

namespace lagssm::cpu {

/// The system for each vector of a problem's channels.
///
/// The adjoint system carries gradients back through time: it has the transpose of A, with B and C
/// swapped. Its states are numbered from the last, so that a triangular A stays lower triangular.
template <typename T>
class LaneCoefficients {
 public:
  LaneCoefficients(const Problem& problem, const StepMatrices& matrices, const T* C, const T* D,
                   bool is_adjoint)
      : layout_{problem.size},
        values_(Buffer<T>::zeros(ceil_div(problem.channels, lanes_) * layout_.count() * lanes_)) {
    const int64_t size = problem.size;
    for (int64_t group = 0; group < problem.groups; ++group) {
      const double* const A = matrices.A + group * size * size;
      const double* const B = matrices.B + group * size;
      triangular_ = triangular_ && is_lower_triangular(A, size);
      for (int64_t h = problem.first_channel(group), end = problem.first_channel(group + 1);
           h < end; ++h) {
        T* const own = of(h) + h % lanes_;
        const auto set = [&](int64_t index, double value) {
          own[index * lanes_] = static_cast<T>(value);
        };
        for (int64_t n = 0; n < size; ++n) {
          const int64_t row = is_adjoint ? size - 1 - n : n;
          for (int64_t m = 0; m < size; ++m)
            set(is_adjoint ? layout_.A(size - 1 - m, row) : layout_.A(n, m), A[n * size + m]);
          set(layout_.diagonal_change(row), A[n * size + n] - 1);
          set(is_adjoint ? layout_.C(row) : layout_.B(row), B[n]);
          if (C) set(is_adjoint ? layout_.B(row) : layout_.C(row), C[h * size + n]);
        }
        if (D) set(layout_.D(), D[h]);
      }
    }
    repeat_last_channels(problem.channels);
  }

  /// The recurrence for these sequences, with no samples yet.
  Recurrence<T> recurrence(const Sequences& sequences, T* state) const {
    return {layout_.size, triangular_, sequences.rows * sequences.channels, of(sequences.channel),
            state};
  }

 private:
  T* of(int64_t channel) const { return values_ + channel / lanes_ * layout_.count() * lanes_; }

  // Channels that do not fill their vector share it between several rows.
  void repeat_last_channels(int64_t channels) {
    const int64_t rest = channels % lanes_;
    for (int64_t index = 0; rest > 0 && index < layout_.count(); ++index) {
      T* const vector = of(channels - 1) + index * lanes_;
      for (int64_t lane = rest; lane < lanes_; ++lane) vector[lane] = vector[lane - rest];
    }
  }

  int64_t lanes_ = primitives<T>().by_lane.lanes;
  CoefficientLayout layout_;
  bool triangular_ = true;
  Buffer<T> values_;
};

}  // namespace lagssm::cpu
