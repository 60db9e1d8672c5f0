// Stages in a row, and their states for a whole batch.
#pragma once

#include "lagssm/cpu/streamed/states.h"

namespace lagssm::cpu {

template <typename T>
class Chain {
 public:
  using Stages = std::shared_ptr<const std::vector<Stage<T>>>;

  /// The stages all have one number of channels.
  Chain(Stages stages, int64_t batch);

  const Stages& stages() const { return stages_; }

  /// On contiguous (batch, length, channels), of which `y` may be `u`. It does not allocate.
  template <typename Sample>
  void run(const Sample* u, Sample* y, int64_t length) noexcept;

  void reset() noexcept;
  void reset(int64_t row) noexcept;

  /// A stage's state is (batch, channels, size). Writing must follow a `reset()`.
  void read_state(size_t stage, T* state) const;
  void write_state(size_t stage, const T* state);

 private:
  // Rows are taken so many at a time, which bounds the buffers between stages.
  static constexpr int64_t kBlockRows = 6;

  using RowBlock = std::vector<StreamStates<T>>;  // those rows' states, for each distinct A and B

  struct Place {
    size_t memory;  // in a RowBlock
    int64_t layer;  // among those with that memory
  };

  static int64_t room(const RowBlock& block);

  void run_stages(RowBlock& block, int64_t rows, int64_t length);

  Stages stages_;
  int64_t batch_;
  int64_t channels_;
  int64_t pitch_;
  std::vector<Place> places_;  // of each stage
  std::vector<RowBlock> row_blocks_;
  Buffer<T> x_;  // (time, row, pitch)
  Buffer<T> inner_;
  Buffer<T> mixed_;
};

}  // namespace lagssm::cpu
