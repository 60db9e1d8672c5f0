// Coefficients and states, between a call's arrays and the lanes that the adaptive loops take.
#pragma once

#include "lagssm/bernstein_basis.h"
#include "lagssm/cpu/support/buffer.h"
#include "lagssm/cpu/support/lanes.h"

namespace lagssm::cpu {

template <typename T>
class AdaptiveSystem {
 public:
  AdaptiveSystem(int64_t channels, int64_t size, const double* scales, const T* C, const T* D)
      : size_(size), basis_(&basis_of(size)), values_(round_up(channels, lanes_) * (size + 2)) {
    for (int64_t slot = 0; slot < round_up(channels, lanes_); ++slot) {
      // Channels that do not fill their vector share it between several rows.
      const int64_t first = slot / lanes_ * lanes_;
      const int64_t h = first + slot % lanes_ % std::min(lanes_, channels - first);
      T* const own = values_ + first * (size + 2) + slot % lanes_;
      double readout[kBernsteinStates] = {};
      if (C) std::copy_n(C + h * size, size, readout);
      basis_->enter(readout, /*is_dual=*/true);
      for (int64_t n = 0; n < size; ++n) own[n * lanes_] = static_cast<T>(readout[n]);
      own[size * lanes_] = D ? D[h] : 0;
      own[(size + 1) * lanes_] = static_cast<T>(scales[h]);
    }
  }

  static const BernsteinBasis<>& basis_of(int64_t size) {
    static const auto kBases = [] {
      std::array<BernsteinBasis<>, kBernsteinStates> bases;
      for (int64_t n = 1; n <= kBernsteinStates; ++n) bases.at(n - 1) = BernsteinBasis<>(n);
      return bases;
    }();
    return kBases.at(size - 1);
  }

  /// The run for these sequences, with no samples yet.
  AdaptiveRun<T> run(const Sequences& sequences, T* state) const {
    return {size_, sequences.rows * sequences.channels, values_ + sequences.channel * (size_ + 2),
            state};
  }

  /// From one Legendre state, or its gradient, to a lane of AdaptiveRun::state.
  void write(const T* legendre, T* lane, bool is_gradient = false) const {
    double values[kBernsteinStates] = {};
    std::copy_n(legendre, size_, values);
    basis_->enter(values, is_gradient);
    for (int64_t n = 0; n < size_; ++n) {
      lane[n * lanes_] = static_cast<T>(values[n]);
      lane[(size_ + n) * lanes_] = static_cast<T>(values[n] - lane[n * lanes_]);
    }
  }

  void read(const T* lane, T* legendre, bool is_gradient = false) const {
    for (int64_t n = 0; n < size_; ++n) {
      double sum = 0;
      for (int64_t i = 0; i < size_; ++i) {
        sum += (is_gradient ? basis_->to_bernstein[i][n] : basis_->to_legendre[n][i]) *
               (double{lane[i * lanes_]} + lane[(size_ + i) * lanes_]);
      }
      legendre[n] = static_cast<T>(sum);
    }
  }

 private:
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  const BernsteinBasis<>* basis_;
  Buffer<T> values_;
};

}  // namespace lagssm::cpu
