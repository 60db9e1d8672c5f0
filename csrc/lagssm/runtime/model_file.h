// The file that `export` writes and the runtime loads. docs/runtime.md describes its format.
#pragma once

#include <optional>
#include <span>
#include <string>

#include "lagssm/about.h"
#include "lagssm/runtime/failure.h"
#include "lagssm/runtime/weights.h"

namespace lagssm::runtime {

inline constexpr uint32_t kFormatVersion = 2;

/// The range of sample rates, in Hz.
inline constexpr double kLeastRate = 1e-12;
inline constexpr double kMostRate = 1e12;

struct ModelFile {
  double sample_rate = 0;  ///< that of training

  /// Those for which A and B are stored. It is empty if every memory is continuous.
  std::vector<double> rates{};

  ModelWeights<float> weights{};
  std::optional<About> about{};
};

/// Both check every size and number. After a failure, what they return means nothing.
std::string write_model(ModelFile file, Failure& failure);
ModelFile read_model(std::span<const char> bytes, Failure& failure);

}  // namespace lagssm::runtime
