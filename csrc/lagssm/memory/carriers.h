// Carriers move a memory to a band of its own. Its functions become psi_n(a) exp(i omega a), and
// `carrier` = omega dt / 2 pi is that frequency in cycles a sample.
#pragma once

#include <vector>

#include "lagssm/memory/memory.h"

namespace lagssm {

inline constexpr double kHighestCarrier = 0.5;

/// As `LagSSMLayerOptions::dt` and `carrier` take them.
struct Bands {
  std::vector<double> dt;
  std::vector<double> carrier;
};

enum class Spacing : uint8_t { linear, logarithmic, mel };

struct BandOptions {
  Spacing spacing = Spacing::linear;
  double sample_rate = 1;        ///< the unit of `low` and `high`; mel needs it in Hz
  std::optional<double> low{};   ///< by default 0, or for logarithmic spacing high / 256
  std::optional<double> high{};  ///< by default half the sample rate
  double width = 1;              ///< at 1, neighbours meet where each holds half of a tone's energy
};

/// `count` bands that tile the frequencies from `low` to `high`, with a dt to match each.
LAGSSM_API Bands spaced_bands(const Memory& memory, Index count, const BandOptions& options = {});

LAGSSM_API void check_carriers(const std::vector<double>& carriers, Index channels);

/// Checks a layer's carriers, and pairs each with a dt. A single value of either serves all of the
/// other. Without any dt, the bands get equal widths.
LAGSSM_API Bands paired_bands(const Memory& memory, Index channels, Bands given);

}  // namespace lagssm
