#pragma once

#include "lagssm/cpu/simd/primitives.h"
#include "lagssm/cpu/support/arguments.h"
#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

/// One worker's gradients of A, B, C and D, with a sequence in each lane.
template <typename T>
class LaneGradients {
 public:
  explicit LaneGradients(const Problem& problem)
      : problem_(problem),
        size_(problem.size),
        each_((size_ * size_ + 4 * size_ + 2) * lanes_),
        sums_(Buffer<T>::zeros(ceil_div(problem.channels, lanes_) * each_)) {}

  /// grad_B is numbered from the last, as the adjoint's states are.
  T* of_A(int64_t channel) const { return sums_ + channel / lanes_ * each_; }
  T* of_B(int64_t channel) const { return of_A(channel) + size_ * size_ * lanes_; }
  T* of_C_and_D(int64_t channel) const { return of_B(channel) + (size_ + 1) * lanes_; }

  /// The two ramped sums that backward.cpp derives, which are parts of grad_A.
  T* ramped_states(int64_t channel) const { return of_C_and_D(channel) + (size_ + 1) * lanes_; }
  T* ramped_adjoints(int64_t channel) const { return ramped_states(channel) + size_ * lanes_; }

  void add_into(const StepMatrices& matrices, const Backward<T>& args) const {
    for (int64_t h = 0; h < problem_.channels; ++h) {
      const int64_t group = problem_.group_of(h);
      const int64_t channels = std::min(lanes_, problem_.channels - h / lanes_ * lanes_);
      const auto total = [&](const T* vectors, int64_t index) {
        T sum = 0;
        for (int64_t lane = h % lanes_; lane < lanes_; lane += channels)
          sum += vectors[index * lanes_ + lane];
        return sum;
      };
      for (int64_t n = 0; n < size_; ++n) {
        for (int64_t m = 0; args.grad_A && m < size_; ++m) {
          T sum = total(of_A(h), n * size_ + m);
          if (args.changes_commute) {
            sum += total(ramped_adjoints(h), size_ - 1 - n) *
                   static_cast<T>(matrices.B[group * size_ + m]);
            if (args.C) sum -= args.C[h * size_ + n] * total(ramped_states(h), m);
          }
          args.grad_A[(group * size_ + n) * size_ + m] += sum;
        }
        if (args.grad_B) args.grad_B[group * size_ + n] += total(of_B(h), size_ - 1 - n);
        if (args.grad_C) args.grad_C[h * size_ + n] += total(of_C_and_D(h), n);
      }
      if (args.grad_D) args.grad_D[h] += total(of_C_and_D(h), size_);
    }
  }

 private:
  const Problem& problem_;
  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  int64_t each_;
  Buffer<T> sums_;
};

}  // namespace lagssm::cpu
