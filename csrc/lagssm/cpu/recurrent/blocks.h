// How the recurrent algorithm walks through the sequences that share a vector.
#pragma once

#include <array>

#include "lagssm/cpu/support/lanes.h"
#include "lagssm/cpu/support/parallel.h"

namespace lagssm::cpu {

/// The most samples that go through the loop at a time: their buffers fit the first-level cache.
inline constexpr int64_t kBlockSamples = 64;

/// A task is one vector of sequences. Neighbours in memory come one after the other.
class VectorTasks {
 public:
  VectorTasks(const Problem& problem, int64_t lanes)
      : batch_(problem.batch),
        lanes_(lanes),
        whole_(problem.channels / lanes),
        rest_(problem.channels % lanes),
        together_(rest_ > 0 ? lanes / rest_ : 1) {}

  int64_t count() const { return whole_ * batch_ + (rest_ > 0 ? ceil_div(batch_, together_) : 0); }

  /// The most threads that can share them. Where vectors straddle cache lines, threads that wrote
  /// neighbours would fight over every line, so each needs whole rows or several vectors.
  int64_t shares() const {
    constexpr int64_t kLeastVectors = 2;
    return rest_ == 0 ? count() : std::min(count(), std::max(batch_, count() / kLeastVectors));
  }

  /// How many threads so many passes through the samples are worth.
  int64_t workers(const Problem& problem, int64_t passes) const {
    const int64_t each = problem.size * (problem.size + 2) + 16;  // moving a sample counts too
    constexpr int64_t kToStart = 8;  // starting a vector takes as long as so many samples
    const int64_t samples = passes * count() * lanes_ * (problem.length + kToStart);
    return std::min(shares(), workers_for(problem.threads, static_cast<double>(each * samples)));
  }

  Sequences operator[](int64_t task) const {
    const int64_t each = together_ * whole_ + (rest_ > 0 ? 1 : 0);
    const int64_t row = task / each * together_;
    const int64_t rows = std::min(together_, batch_ - row);
    const int64_t own = task % each;
    if (own == rows * whole_) return {whole_ * lanes_, rest_, row, rows};
    return {own % whole_ * lanes_, lanes_, row + own / whole_, 1};
  }

 private:
  int64_t batch_;
  int64_t lanes_;
  int64_t whole_;     // vectors that one row fills
  int64_t rest_;      // channels beyond those
  int64_t together_;  // rows whose rest shares a vector
};

/// Cuts time into blocks, of which one ends wherever a row does, and lists their resets.
class TimeBlocks {
 public:
  static constexpr int64_t kLongest = 4 * kBlockSamples;

  TimeBlocks(const Problem& problem, const Signal<const bool>& resets,
             int64_t samples = kBlockSamples)
      : problem_(problem), resets_(resets), samples_(samples) {}

  void start(const Sequences& sequences) {
    sequences_ = sequences;
    edges_.assign(1, 0);
    shortest_ = problem_.length;
    for (int64_t row = sequences.row; row < sequences.row + sequences.rows; ++row) {
      shortest_ = std::min(shortest_, problem_.length_of(row));
      edges_.push_back(problem_.length_of(row));
    }
    const int64_t longest = std::ranges::max(edges_);
    for (int64_t time = samples_; time < longest; time += samples_) edges_.push_back(time);
    std::ranges::sort(edges_);
    edges_.erase(std::unique(edges_.begin(), edges_.end()), edges_.end());
  }

  int64_t count() const { return std::ssize(edges_) - 1; }
  int64_t begin(int64_t block) const { return edges_[block]; }
  int64_t end(int64_t block) const { return edges_[block + 1]; }

  /// Calls body(lane, where its state lies in a call's states) for each sequence.
  template <typename Body>
  void for_each_sequence(const Body& body) const {
    for_each_ending(kAnyTime, body);
  }

  /// The same for those of this length.
  template <typename Body>
  void for_each_ending(int64_t length, const Body& body) const {
    if (length != kAnyTime && length < shortest_) return;
    for (int64_t r = 0; r < sequences_.rows; ++r) {
      const int64_t own = problem_.length_of(sequences_.row + r);
      for (int64_t h = 0; (length == kAnyTime || own == length) && h < sequences_.channels; ++h) {
        body(r * sequences_.channels + h,
             problem_.state_offset(sequences_.row + r, sequences_.channel + h));
      }
    }
  }

  /// Recurrence::resets for the samples from `time`, or null if there can be none. A row's end
  /// counts as a reset, so that its lanes stay zero from then on, whatever A is.
  const uint32_t* resets(int64_t time, int64_t count) {
    if (resets_.data == nullptr && time + count <= shortest_) return nullptr;
    std::fill_n(bits_.begin(), count, 0);
    for (int64_t r = 0; r < sequences_.rows; ++r) {
      const uint32_t lanes = ((1U << sequences_.channels) - 1) << (r * sequences_.channels);
      const int64_t length = problem_.length_of(sequences_.row + r);
      if (length >= time && length < time + count) bits_[length - time] |= lanes;
      if (resets_.data == nullptr || length <= time) continue;
      const Strided<const bool> own = from_time(problem_, resets_, sequences_.row + r, time, 0);
      for (int64_t t = 0; t < std::min(count, length - time); ++t)
        bits_[t] |= lanes * static_cast<uint32_t>(own.data[t * own.row_stride]);
    }
    return bits_.data();
  }

 private:
  static constexpr int64_t kAnyTime = -1;

  const Problem& problem_;
  Signal<const bool> resets_;
  int64_t samples_;
  Sequences sequences_{};
  int64_t shortest_ = 0;
  std::vector<int64_t> edges_;
  std::array<uint32_t, kLongest> bits_;
};

/// Sets a vector of states, as Recurrence::state holds it, to those of a call, or to zeros.
template <typename T>
void load_lane_states(const TimeBlocks& blocks, int64_t size, const T* states, T* vectors) {
  const int64_t lanes = primitives<T>().by_lane.lanes;
  std::fill_n(vectors, 2 * size * lanes, T(0));
  if (states == nullptr) return;
  blocks.for_each_sequence([&](int64_t lane, int64_t offset) {
    for (int64_t n = 0; n < size; ++n) vectors[n * lanes + lane] = states[offset + n];
  });
}

}  // namespace lagssm::cpu
