// The one place that picks an algorithm. It looks at shapes, strides, A and B, but not at the
// signal or the clock, so that results repeat exactly.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <vector>

#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// Each has the folder of its name.
enum class Algorithm : uint8_t {
  partitioned,
  chunked,
  segmented,
  direct,
  stepped,
  all_states,
  varying_steps
};

inline constexpr std::array kAlgorithmNames{"partitioned", "chunked",    "segmented",    "direct",
                                            "stepped",     "all_states", "varying_steps"};

enum class Pass : uint8_t {
  forward,
  reversed,    ///< backward, as the forward kernel on the reversed gradient: see Forward::weights
  transposed,  ///< backward, by the algorithm's own backward kernel
};

/// What a call asks for, beyond its sizes.
struct Needs {
  bool steps_vary = false;
  bool all_states = false;
  bool outputs = false;
  bool last_state = false;
  bool at_rest = false;     ///< there is no initial state
  bool only_taps = false;   ///< there is no A, nor any state
  bool triangular = false;  ///< a guess, for the cost model
  bool channels_inner = false;
  bool backward = false;
  bool needs_states = false;  ///< a state has a gradient, or A, B or steps want one
  int64_t lanes = kPad;
  int64_t value_bytes = 4;

  /// The call's taps. This may build tables, so the plan calls it only if `partitioned` could win.
  std::function<const TapProfile&()> taps{};
};

struct Plan {
  Algorithm algorithm;
  Pass pass;
  int64_t chunk = 1;     ///< samples; `partitioned` needs it for an initial state's share of grad_C
  int64_t segments = 1;  ///< for `segmented`
  int64_t shortest_segment = 0;  ///< likewise
  Channels channels{};
};

/// One for each run of channels. There are several where some timescales' taps die away soon enough
/// for the partitioned algorithm, and others are better left to the chunked one.
std::vector<Plan> plan(const Problem& problem, const Needs& needs);

/// Whether a call is so short that the tables which depend on C are worth keeping for the next.
bool keeps_readout(const Problem& problem, const Plan& plan);

/// The chunk of a stream, which needs only the problem's channels, size and groups.
int64_t stream_chunk(const Problem& problem);

/// For tests: from now on, use this algorithm for every call that it can serve. Returns how many
/// calls the one forced before has served.
int64_t force_algorithm(std::optional<Algorithm> algorithm);

}  // namespace lagssm::cpu
