// Keeps the errors of a narrow band from adding up: see narrow_bands.h. The recurrence still gives
// a block's outputs, but the states at its middle and end come from jumps, with tables built in
// float64:
//
//   state = A^L state + sum of A^(L-1-t) B input[t]
#pragma once

#include "lagssm/cpu/recurrent/blocks.h"
#include "lagssm/cpu/recurrent/coefficients.h"
#include "lagssm/cpu/recurrent/narrow_bands.h"

namespace lagssm::cpu {

/// A system, with the tables for those of its vectors of channels that have a narrow band.
template <typename T>
class JumpingSystem : public LaneCoefficients<T> {
 public:
  JumpingSystem(const Problem& problem, const StepMatrices& matrices, const T* C, const T* D,
                bool is_adjoint)
      : LaneCoefficients<T>(problem, matrices, C, D, is_adjoint), size_(problem.size) {
    if (sizeof(T) > 4 || problem.length < kBlockSamples) return;
    const auto A_of = [&](int64_t h) { return matrices.A + problem.group_of(h) * size_ * size_; };
    for (int64_t first = 0; first < problem.channels; first += lanes_) {
      const int64_t count = std::min(lanes_, problem.channels - first);
      Table& table = tables_.emplace_back();
      bool is_narrow = false;
      for (int64_t h = first; h < first + count; ++h)
        is_narrow =
            is_narrow || ((h == first || A_of(h) != A_of(h - 1)) && is_narrow_band(A_of(h), size_));
      if (!is_narrow) continue;
      std::vector<double> A(size_ * size_ * lanes_);
      std::vector<double> rows((kHalf + 2 * size_) * size_ * lanes_);
      for (int64_t lane = 0; lane < lanes_; ++lane) {
        const int64_t h = first + lane % count;
        for (int64_t n = 0; n < size_; ++n) {
          const int64_t own = is_adjoint ? size_ - 1 - n : n;
          for (int64_t m = 0; m < size_; ++m)  // by columns
            A[(is_adjoint ? own * size_ + size_ - 1 - m : m * size_ + n) * lanes_ + lane] =
                A_of(h)[n * size_ + m];
          rows[((kHalf - 1) * size_ + own) * lanes_ + lane] =
              !is_adjoint ? matrices.B[problem.group_of(h) * size_ + n]
              : C         ? C[h * size_ + n]
                          : 0;
        }
      }
      fill(A, rows);
      // A timescale beside the narrow one may grow until its powers overflow.
      if (!std::ranges::all_of(rows, [](double entry) { return std::abs(entry) < 1e30; })) continue;
      const auto last = rows.end() - std::ssize(A);
      table = {Buffer<T>(last - rows.begin()), Buffer<double>(std::ssize(A))};
      std::copy(rows.begin(), last, table.rows.data());
      std::copy(last, rows.end(), table.power.data());
    }
  }

  /// Runs a job that `recurrence` has made for these sequences, by one of the primitives.
  void run(void (*primitive)(const Recurrence<T>&), const Sequences& sequences,
           const Recurrence<T>& job) const {
    bool jumps = job.samples == kBlockSamples && !tables_.empty() &&
                 tables_[sequences.channel / lanes_].rows.size() > 0;
    for (int64_t t = 0; jumps && job.resets.data != nullptr && t < job.samples; ++t)
      jumps = job.resets.data[t * job.resets.stride] == 0;
    if (!jumps) return primitive(job);
    std::array<T, 3 * kFewStates * kPad> states;
    const Table& table = tables_[sequences.channel / lanes_];
    primitives<T>().recurrence.jump(job, table.rows.data(), table.power.data(), states.data());
    Recurrence<T> anchored = job;
    anchored.stretch_starts = states.data();
    primitive(anchored);
    const int64_t row = size_ * lanes_;
    std::fill_n(std::copy_n(&states[2 * row], row, job.state), row, T(0));
  }

 private:
  struct Table {
    Buffer<T> rows;
    Buffer<double> power;
  };

  // Both halves of a block share their responses, so that the table stays in the first-level cache.
  static constexpr int64_t kHalf = kBlockSamples / 2;
  static_assert(kHalf == kLongestStretch);

  // Makes the rest of the table from the response to the last input.
  void fill(std::vector<double> A, std::vector<double>& rows) const {
    const auto apply = primitives<T>().recurrence.apply_in_float64;
    const int64_t row = size_ * lanes_;
    for (int64_t t = kHalf - 1; t > 0; --t)
      apply(size_, A.data(), &rows[t * row], &rows[(t - 1) * row]);
    for (int64_t samples = 1; samples < kBlockSamples; samples *= 2) {
      double* const power = &rows[(kHalf + (samples == kHalf ? size_ : 0)) * row];
      for (int64_t m = 0; m < size_; ++m) apply(size_, A.data(), &A[m * row], power + m * row);
      std::copy_n(power, A.size(), A.begin());
    }
  }

  int64_t lanes_ = primitives<T>().by_lane.lanes;
  int64_t size_;
  std::vector<Table> tables_;  // empty for a vector that needs none
};

}  // namespace lagssm::cpu
