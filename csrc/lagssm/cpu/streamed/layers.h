// Layers that run on a few samples at a time. An object here holds tables alone and never changes.
// The states are in the caller's memory, so nothing allocates after construction.
#pragma once

#include <memory>
#include <vector>

#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// A piece of a stream must not cross a multiple of this many samples.
inline constexpr int64_t kStreamPiece = 32;

template <typename T>
struct LayerReadout {
  const T* C;  ///< (channels, size)
  const T* D;  ///< (channels)
};

/// Layers that have the same A and B. Reading those tables is much of a short call, so they run
/// together.
template <typename T>
struct LayerGroup {
  Problem sizes;  ///< channels, size and groups
  StepMatrices matrices;
  std::vector<LayerReadout<T>> readouts;  ///< one for each layer
  bool is_adaptive = false;  ///< it is LegS with few states, and each sample comes with its steps
};

/// The states of a few rows. All zeros, at a clock of 0, is a new stream.
template <typename T>
struct StreamRows {
  T* values;
  T* scratch;
  int64_t rows;
  int64_t clock;  ///< the samples that have come so far
};

template <typename T>
class StreamedLayers {
 public:
  /// The algorithm that suits the group's size. It copies what it needs.
  static std::unique_ptr<StreamedLayers> create(const LayerGroup<T>& group);

  /// About how many bytes that would take, with the states of one row.
  static double bytes_for(const LayerGroup<T>& group);

  virtual ~StreamedLayers() = default;

  /// The numbers that each row needs in StreamRows. Both are multiples of kPad.
  virtual int64_t values_per_row() const = 0;
  virtual int64_t scratch_per_row() const { return 0; }

  /// The samples that the tables span. A growing A must not overflow within them.
  virtual int64_t span() const = 0;
  virtual bool is_finite(int64_t layer) const = 0;

  /// A layer's next outputs. Samples lie in order of time, then of row, `pitch` apart. `y` may be
  /// `u`. Only an adaptive group reads `steps`.
  virtual void respond(const StreamRows<T>& rows, int64_t layer, int64_t length, const T* u,
                       const T* steps, T* y, int64_t pitch) const = 0;

  /// Call this once every layer has responded, and then add `length` to the clock.
  virtual void move_on(const StreamRows<T>& /*rows*/, int64_t /*length*/) const {}

  /// One row's state, (channels, size). Writing needs a new stream.
  virtual void read(const StreamRows<T>& rows, int64_t layer, int64_t row, T* state) const = 0;
  virtual void write(const StreamRows<T>& rows, int64_t layer, int64_t row,
                     const T* state) const = 0;

  /// Gives a row the state that it would have if its input had always been `levels`, one for each
  /// channel, and replaces those by its outputs. Levels other than 0 need `can_settle`.
  void settle(const StreamRows<T>& rows, int64_t layer, int64_t row, T* levels) const;

  /// False if A has an eigenvalue of 1, so that a constant input adds up for ever.
  bool can_settle() const;

  const Problem& sizes() const { return sizes_; }

 protected:
  explicit StreamedLayers(const LayerGroup<T>& group);

  /// A channel under a constant input, which is not 0.
  struct Steady {
    int64_t channel;
    double input;
    double output;
    const double* response;  ///< the state for an input of 1
  };

  virtual void clear(const StreamRows<T>& rows, int64_t layer, int64_t row) const = 0;
  virtual void hold(const StreamRows<T>& rows, int64_t layer, int64_t row,
                    const Steady& steady) const = 0;

  int64_t lanes_;
  int64_t vectors_;  // of channels

 private:
  Problem sizes_;
  std::vector<double> responses_;  // to a constant input: (groups, size)
  std::vector<double> gains_;      // likewise of y: (layers, channels)
};

}  // namespace lagssm::cpu
