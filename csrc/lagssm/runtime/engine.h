// Runs a whole model on pieces of any size. The C interface and Stream are both thin layers over
// it.
#pragma once

#include "lagssm/cpu/streamed/layers.h"
#include "lagssm/runtime/stage.h"

namespace lagssm::runtime {

/// A model's tables. It never changes, so any number of runners may share it.
template <typename T>
struct Engine {
  /// Every memory must have A and B, for one rate, and a stage that uses it.
  explicit Engine(const ModelWeights<T>& weights);

  /// About how many bytes that would take, with one runner.
  static double bytes_for(const ModelWeights<T>& weights);

  const cpu::StreamedLayers<T>& layers_of(size_t stage) const {
    return *memories[stages[stage].memory];
  }

  /// False if a weight of the stage's layer is not finite, or if the powers of its A overflow.
  bool is_finite(size_t stage) const { return layers_of(stage).is_finite(stages[stage].layer); }

  /// Whether a constant input leads to a constant state.
  bool can_settle() const;

  /// The numbers in the memory of a Runner.
  int64_t values_for(int64_t batch) const;

  int64_t inputs;
  int64_t channels;
  int64_t outputs;
  bool has_ends;
  int64_t pitch;  ///< the channels, padded
  Linear<T> encoder;
  Linear<T> head;
  std::vector<std::unique_ptr<cpu::StreamedLayers<T>>> memories;
  std::vector<Stage<T>> stages;

  // These count numbers, for one row.
  std::vector<int64_t> state_offsets{0};  ///< of each memory, and then their end
  int64_t inner_size;
  int64_t mixed_size;
  int64_t scratch_size;  ///< with those two, and x
};

/// Whether neither array is null, and they are either one and the same, or do not overlap.
template <typename Sample>
bool are_apart(const Sample* first, size_t first_size, const Sample* second, size_t second_size) {
  if (first == nullptr || second == nullptr) return false;
  const std::less<const Sample*> is_before;
  return (first == second && first_size == second_size) ||
         !is_before(first, second + second_size) || !is_before(second, first + first_size);
}

/// The states of a batch, in memory that the caller owns. Nothing here allocates, locks or throws.
template <typename T>
class Runner {
 public:
  /// `memory` has `engine.values_for(batch)` numbers, and starts on a cache line. It and the engine
  /// must outlive the runner.
  Runner(const Engine<T>& engine, int64_t batch, T* memory) noexcept;

  const Engine<T>& engine() const { return *engine_; }
  int64_t batch() const { return batch_; }

  /// From contiguous (batch, length, inputs) to (batch, length, outputs). It does nothing, and
  /// returns false, for a null pointer, a negative length, or arrays that overlap. But `y` may be
  /// `u` itself, if they have one shape.
  template <typename Sample>
  bool run(const Sample* u, Sample* y, int64_t length) noexcept;

  /// To a state of zeros.
  void reset() noexcept;
  void reset(int64_t row) noexcept;

  /// To the state after endless constant `inputs`, or silence if they are null. The engine must be
  /// able to.
  void settle(int64_t row, const T* inputs = nullptr) noexcept;

  /// A stage's state is (batch, channels, size). Writing must follow a `reset()`.
  void read_state(size_t stage, T* state) const noexcept;
  void write_state(size_t stage, const T* state) noexcept;

  /// From a runner of the same engine and batch, bit for bit.
  void copy_state(const Runner& other) noexcept;

 private:
  Activations<T> activations(int64_t samples) const;
  cpu::StreamRows<T> rows_of(int64_t memory, int64_t row) const;
  int64_t state_size() const { return batch_ * engine_->state_offsets.back(); }

  template <typename Sample>
  void run_piece(int64_t row, int64_t count, cpu::Rows<const Sample> u, cpu::Rows<Sample> y);

  const Engine<T>* engine_;
  int64_t batch_;
  T* states_;
  T* scratch_;
  int64_t clock_ = 0;
};

}  // namespace lagssm::runtime
