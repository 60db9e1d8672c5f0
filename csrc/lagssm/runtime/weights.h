// A whole model as plain arrays, in the shapes of the modules' own. A model's file holds one, and a
// Stream fills one from its module.
#pragma once

#include <cstdint>
#include <vector>

namespace lagssm::runtime {

/// The numbers are those of the file.
enum class StageKind : uint8_t { layer = 0, gated = 1, tanh = 2 };

template <typename T>
struct LinearWeights {
  std::vector<T> weight;  ///< (outputs, inputs)
  std::vector<T> bias;
};

/// What moves the states of one layer or more.
struct MemoryWeights {
  bool operator==(const MemoryWeights&) const = default;

  /// Whether it has a generator, from which A and B follow at any sample rate.
  bool is_continuous() const { return !dt.empty(); }

  int64_t size = 0;    ///< N, with foh's previous sample
  int64_t groups = 0;  ///< timescales
  int64_t order = 1;   ///< the hold: 0 for dirac, 1 for zoh and 2 for foh

  /// (groups, size, size) and (groups, size). In a file, there is one of each for every rate.
  std::vector<double> A{};
  std::vector<double> B{};

  std::vector<double> generator{};
  std::vector<double> impulse{};
  std::vector<double> dt{};

  std::vector<double> carrier{};  ///< (groups), in cycles a sample; empty if it has none

  /// It is LegS with few states, and each block that uses it gives it steps.
  bool is_adaptive = false;
};

/// A layer, or a block around one.
template <typename T>
struct StageWeights {
  StageKind kind = StageKind::layer;
  int64_t memory = 0;  ///< an index
  std::vector<T> C{};
  std::vector<T> D{};
  LinearWeights<T> mix{};
  LinearWeights<T> norm{};  ///< a gated block's LayerNorm, with one weight a channel
  double epsilon = 0;
  LinearWeights<T> step_map{};  ///< if its memory is adaptive: gives the logarithms of the steps
};

template <typename T>
struct ModelWeights {
  int64_t inputs = 0;
  int64_t channels = 0;
  int64_t outputs = 0;

  /// Without an encoder and a head, the inputs and outputs are the channels.
  bool has_ends = false;
  LinearWeights<T> encoder{};
  LinearWeights<T> head{};

  std::vector<MemoryWeights> memories{};
  std::vector<StageWeights<T>> stages{};
};

}  // namespace lagssm::runtime
